"""What counts as rounding, in units in the last place (ulps).

The kernel's constants.h has those that it needs under the same names, which a test checks. The
interior point method has its own, in its constants.py.
"""

OPTIMALITY_ULPS = 256
"""The backward error that a solved row may have. It leaves room for an imprecise slope."""
TERM_ULPS = 4
"""The error of each term of a sum, from recovering it and from its owner's arithmetic."""
BOUND_ULPS = 8
"""By how much a user's bounds on a level may be off, having been rounded on their way here."""
CARRIED_ULPS = 64
"""A battery's level that was carried over from an earlier plan may be out of range by this much."""
ABSORBED_ULPS = 192
"""A long sum can swallow this much of a term. It is within what the verification allows."""
FILL_ULPS = 2
"""A block that overshoots by this much of its last demand counts as just filled."""
SWEEP_ULPS = 4
"""A sweep that adds in another order leaves this error, even where nothing was moved."""
TIE_ULPS = 64
"""An x this near to an end of its flat stretch, or a price this near to a slope, is on it."""
DISCOUNT_ULPS = 256
"""Under a leak, two prices of one block agree with their retention only to within this."""
KINK_ULPS = 8
"""A kink this near to x holds it."""
NEWTON_ULPS = 32
"""A row that Newton's method solved is kept only if it is as good as a search would leave it."""
MULTIPLIER_ULPS = 64
"""A level's multiplier is known to better than this much of the prices beside it."""
USE_ULPS = 16
"""In the search for a budget's price, amounts that differ by this much are the same."""
STEP_ULPS = 4
"""That search's shortest step, and a quarter of its narrowest bracket."""
IDLE_ULPS = 2
"""A battery moves no energy for a gain of less than this much of the price."""
USAGE_ULPS = 32
"""By how much a solved plan may miss a side constraint, or the bound on its cost."""
