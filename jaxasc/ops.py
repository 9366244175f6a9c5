"""Everyday operators that are allocations in disguise. Each works along one axis, or along
several as if they were one: `axis` may be a tuple, or None for all.

Other arguments broadcast against the first. An entry is left out of the problem where it is `-inf`,
or where `where` is False. A row that `where` leaves empty is zeros. A row that fails, for a NaN or
a total that cannot be met, is NaN. Both have a zero gradient.
"""

import math
import warnings
from typing import Literal

import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.arrays import Numbers, as_numbers
from jaxasc._operators import permutations, regression, shares
from jaxasc._operators.arguments import (
    Axes,
    along,
    flag,
    if_finite,
    is_kl,
    length_along,
    varies_along_a_row,
)

__all__ = [
    "entmax",
    "isotonic",
    "project_permutahedron",
    "soft_rank",
    "soft_sort",
    "soft_top_k",
    "softmax",
    "sparsemax",
    "total_variation",
]


def softmax(
    scores: Numbers, cap: Numbers = math.inf, *, axis: Axes = -1, where: Numbers = None
) -> Array:
    """The softmax, with no entry above `cap`.

    Args:
        scores: shape (..., n).
        cap: the most that an entry may get.
        axis: the axis to work along.
        where: a boolean mask. Entries where it is False are left out.

    Returns:
        Shares of shape (..., n) that add up to 1. A masked entry gets 0.

    >>> softmax([9.0, 0.0, 0.0], cap=0.5).round(4).tolist()
    [0.5, 0.25, 0.25]
    """
    return along(axis, where, shares.softmax, scores=scores, **if_finite(cap))


def sparsemax(
    scores: Numbers, cap: Numbers = math.inf, *, axis: Axes = -1, where: Numbers = None
) -> Array:
    """The nearest point with entries between 0 and `cap` that add up to 1.

    Args:
        scores: shape (..., n).
        cap: the most that an entry may get.
        axis: the axis to work along.
        where: a boolean mask. Entries where it is False are left out.

    Returns:
        Shares of shape (..., n). A masked entry gets 0.

    >>> sparsemax([0.5, 1.0, -1.0]).tolist()
    [0.25, 0.75, 0.0]
    """
    return along(axis, where, shares.sparsemax, scores=scores, **if_finite(cap))


def entmax(
    scores: Numbers,
    alpha: Numbers = 1.5,
    cap: Numbers = math.inf,
    *,
    axis: Axes = -1,
    where: Numbers = None,
) -> Array:
    """Softmax at `alpha` = 1, sparsemax at 2, and sparser the greater that `alpha` is.

    Args:
        scores: shape (..., n).
        alpha: above 0, of shape (..., 1). Below 1, the tails are heavier than softmax's.
        cap: the most that an entry may get.
        axis: the axis to work along.
        where: a boolean mask. Entries where it is False are left out.

    Returns:
        Shares of shape (..., n) that add up to 1. A masked entry gets 0.

    >>> entmax([1.0, 1.0, -1.0]).round(4).tolist()
    [0.5, 0.5, 0.0]
    """
    if length_along(axis, scores, "alpha", alpha)[1] > 1:
        warnings.warn(varies_along_a_row("alpha"), stacklevel=2)
    given = alpha if isinstance(alpha, int | float) else math.inf
    known = "usual" if given == 1.5 else "gentle" if given <= 2 else None
    return along(axis, where, shares.entmax, known, scores=scores, alpha=alpha, **if_finite(cap))


def soft_top_k(
    scores: Numbers, k: Numbers, strength: Numbers = 1, *, axis: Axes = -1, where: Numbers = None
) -> Array:
    """The nearest point to `scores / strength` with entries between 0 and 1 that add up to `k`.

    Args:
        scores: shape (..., n).
        k: how many to choose, of shape (..., 1). It need not be whole.
        strength: 0 or more, of shape (..., 1). At 0 the choice is hard, and ties share.
        axis: the axis to work along.
        where: a boolean mask. Entries where it is False are left out.

    Returns:
        Weights of shape (..., n). A masked entry gets 0.

    >>> soft_top_k([3.0, 1.0, 0.5, -2.0], k=2).tolist()
    [1.0, 0.75, 0.25, 0.0]
    """
    return along(axis, where, shares.soft_top_k, scores=scores, k=k, strength=strength)


def soft_rank(
    values: Numbers,
    strength: Numbers = 1,
    *,
    axis: Axes = -1,
    where: Numbers = None,
    regularization: Literal["l2", "kl"] = "l2",
    descending: bool = False,
) -> Array:
    """Ranks from 1: the mix of rankings that is nearest to `values / strength`.

    Args:
        values: shape (..., n).
        strength: 0 or more, of shape (..., 1). At 0 the ranks are hard, and ties get their mean.
        axis: the axis to work along.
        where: a boolean mask. Entries where it is False are left out.
        regularization: `"kl"` finds the mix nearest to `exp(values / strength)`, by divergence.
        descending: whether rank 1 goes to the greatest value.

    Returns:
        Ranks of shape (..., n). A masked entry gets 0.

    >>> soft_rank([5.0, 1.0, 1.5]).tolist()
    [3.0, 1.25, 1.75]
    """
    options = is_kl(regularization), flag("descending", descending)
    return along(axis, where, permutations.soft_rank, *options, values=values, strength=strength)


def soft_sort(
    values: Numbers,
    strength: Numbers = 1,
    *,
    axis: Axes = -1,
    where: Numbers = None,
    regularization: Literal["l2", "kl"] = "l2",
    descending: bool = False,
) -> Array:
    """The values in order, pulled together where they rise faster than `1 / strength`.

    Args:
        values: shape (..., n).
        strength: 0 or more, of shape (..., 1). At 0 this is a plain sort.
        axis: the axis to work along.
        where: a boolean mask. Entries where it is False are left out.
        regularization: `"kl"` pools `exp(-values)` instead.
        descending: whether the greatest comes first.

    Returns:
        Values of shape (..., n). Masked entries are `-inf`, and come first.

    >>> soft_sort([5.0, 1.0, 1.5]).tolist()
    [1.5, 2.5, 3.5]
    """
    options = is_kl(regularization), flag("descending", descending)
    return along(axis, where, permutations.soft_sort, *options, values=values, strength=strength)


def project_permutahedron(
    values: Numbers, corners: Numbers, *, axis: Axes = -1, where: Numbers = None
) -> Array:
    """The nearest point to `values` in the convex hull of the permutations of `corners`.

    Args:
        values: shape (..., n).
        corners: shape (..., n), in any order. A masked value takes the corner in its place with it.
        axis: the axis to work along.
        where: a boolean mask. Entries where it is False are left out.

    Returns:
        A point of shape (..., n). A masked entry gets 0.

    >>> project_permutahedron([0.5, 1.0, -1.0], [1, 0, 0]).tolist()  # sparsemax
    [0.25, 0.75, 0.0]
    """
    return along(axis, where, permutations.project_permutahedron, values=values, corners=corners)


def isotonic(
    y: Numbers,
    weight: Numbers = 1,
    *,
    increasing: bool = True,
    axis: Axes = -1,
    where: Numbers = None,
) -> Array:
    """The monotone sequence nearest to `y`, in weighted least squares.

    Args:
        y: shape (..., n).
        weight: 0 or more. A weight of 0 masks its point.
        increasing: whether the sequence rises or falls.
        axis: the axis to work along.
        where: a boolean mask. Entries where it is False are left out.

    Returns:
        The fit, of shape (..., n). A masked point takes that of a neighbour.

    >>> isotonic([1.0, 3.0, 2.0, 4.0]).tolist()
    [1.0, 2.5, 2.5, 4.0]
    """
    return along(
        axis, where, regression.isotonic, flag("increasing", increasing), y=y, weight=weight
    )


def total_variation(
    y: Numbers, strength: Numbers, weight: Numbers = 1, *, axis: Axes = -1, where: Numbers = None
) -> Array:
    """The z that minimises `sum(weight * (z - y)**2) / 2 + sum(strength * abs(diff(z)))`.

    Args:
        y: shape (..., n).
        strength: 0 or more. It may have an entry for each of the n - 1 differences.
        weight: 0 or more. A weight of 0 masks its point.
        axis: the axis to work along.
        where: a boolean mask. Entries where it is False are left out.

    Returns:
        The fit, of shape (..., n). A masked point takes that of a neighbour, if a strength
        above 0 ties it to one.

    >>> total_variation([0.0, 0.0, 4.0, 4.0], strength=1).tolist()
    [0.5, 0.5, 3.5, 3.5]
    """
    n, length = length_along(axis, y, "strength", strength)
    if length == n - 1 != 1 and axis is not None and not isinstance(axis, tuple | list):
        given, rank = as_numbers(strength, "strength"), as_numbers(y, "y").ndim
        strength = jnp.pad(
            given, [(0, int(a == axis % rank - rank)) for a in range(-given.ndim, 0)]
        )
    return along(axis, where, regression.total_variation, y=y, strength=strength, weight=weight)
