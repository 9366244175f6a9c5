"""The method's tolerances and limits. `constants.h` has the same, which a test checks."""

ATTEMPTS = 5
"""How many times the method gets nearer to the optimum and tries to polish."""
ITERATIONS = 50
"""The most in one attempt. About 10 are usual, and a steep penalty adds as many again."""
PATIENCE, CAUTIOUS_SIGMA = 20, 0.25
"""Mehrotra's steps can go round in a cycle. After so many in one attempt, σ is at least this."""
FIRST_TARGET_32, FIRST_TARGET_64 = 1e-4, 1e-7
"""The relative μ and residuals at which the active set usually shows, in each precision."""
TIGHTENING = 1.5
"""Each further attempt raises the target to this power."""
LAST_TARGET = 8
"""In units of epsilon squared. Each slack or its multiplier is then within rounding of 0, so the
point passes the check even where the active set stays in doubt."""
UNDERSHOOT = 0.25
"""No step aims below this part of the last target, where slacks would drown in rounding."""
RESIDUAL_ULPS = 64
"""No attempt waits for residuals smaller than this."""
GIVE_ULPS = 1
"""A step that doubles a price may leave the balance off by this much. Bounds that only rounding
keeps from being met would otherwise drive the prices to infinity."""
STEP_FRACTION = 0.99
"""How much of the way to the boundary a step may go."""
REALIGNMENT = 0.0625
"""A slack is measured afresh from its variable, if that changes it by less than this part."""
HALVINGS = 30
"""The most that the line search tries, for a cost that is not quadratic."""
MODEL_TRUST = 0.9
"""A step is halved if the slopes depart from their model by more than this part of its change."""
SLOPE_ULPS = 8
"""The rounding of a slope, which the line search and the polish disregard."""
KNOT_ULPS = 4
"""The polish takes a variable to be on every knot that is this near: one may lie beside a bound."""
POLISH_STEPS = 5
"""Newton steps on the active set. One or two settle a row whose active set was right."""
STRICT_STEPS, BALANCE_ULPS = 3, 0.5
"""For so long the balance must hold as the rounded optimum's does: misses add up along the row."""
PROXIMAL_POWER = 0.6
"""The polish gives flat variables a relative curvature, and held ones a compliance, of epsilon to
this power. That keeps its system regular, and two steps leave an error below epsilon."""
POLE_REACH = 0.015625
"""Curvature excuses a slope only over this part of the way to a bound, which may be a pole."""
FLOOR = 0.0625
"""The part of a row's typical size, and typical price, that counts in every tolerance."""
CHECK_ULPS = 64
"""The backward error that the final check allows."""
