"""Each operator by its definition, or by SciPy."""

import functools

import numpy as np
import pytest
from scipy import optimize, special

from jaxasc import ops

INF = np.inf


def threshold(respond, total):
    """`respond(t)` at the t where it adds up to the total, by bisection in long double."""
    low, high = np.longdouble(-1e4), np.longdouble(1e4)
    with np.errstate(all="ignore"):
        for _ in range(100):
            middle = (low + high) / 2
            low, high = (middle, high) if respond(middle).sum() > total else (low, middle)
        return respond(high)


def entmax(scores, alpha, cap=INF):
    q, scores = np.longdouble(alpha) - 1, np.longdouble(scores) - scores.max()

    def respond(t):
        return np.exp(np.log1p(np.maximum(q * (scores - t), -1)) / q if q else scores - t)

    return threshold(lambda t: np.minimum(respond(t), cap), 1)


def onto_permutations(z, w):
    order = np.argsort(-z)
    fit = optimize.isotonic_regression(z[order] - np.sort(w)[::-1], increasing=False).x
    return z - fit[np.argsort(order)]


def total_variation(y, strength):
    """From its dual, a bounded least-squares problem."""
    difference = np.diff(np.eye(len(y)), axis=0).T
    dual = (
        optimize.lsq_linear(difference, y, (-strength, strength), "bvls", tol=1e-15).x
        if len(y) > 1
        else []
    )
    return y - difference @ dual


def ranks(values):
    return np.arange(len(values), 0.0, -1)


def pooled_by_kl(top, bottom):
    """The decreasing fit whose value on a block is logsumexp(top) - logsumexp(bottom)."""

    def value(first, last):
        return special.logsumexp(top[first : last + 1]) - special.logsumexp(
            bottom[first : last + 1]
        )

    n = len(top)
    return np.array(
        [min(max(value(a, b) for b in range(e, n)) for a in range(e + 1)) for e in range(n)]
    )


def rank_by_kl(y, strength):
    order = np.argsort(-y)
    scores = (y[order] - y.max()) / strength
    return np.exp(scores - pooled_by_kl(scores, np.log(ranks(y))))[np.argsort(order)]


def sort_by_kl(y, strength):
    return pooled_by_kl(ranks(y) / strength, -np.sort(y)) - ranks(y) / strength


# Each operator, its definition, and a value for its second argument.
OPERATORS = {
    "softmax": (ops.softmax, lambda y, cap: entmax(y, 1, cap), 0.4),
    "sparsemax": (ops.sparsemax, lambda y, cap: entmax(y, 2, cap), 0.4),
    "entmax": (ops.entmax, entmax, 1.3),
    "soft_top_k": (
        ops.soft_top_k,
        lambda y, k: threshold(lambda t: np.clip(y - y.max() - t, 0, 1), k),
        2.3,
    ),
    "soft_rank": (ops.soft_rank, lambda y, s: onto_permutations(y / s, ranks(y)), 0.6),
    "soft_sort": (ops.soft_sort, lambda y, s: -onto_permutations(ranks(y) / s, -y), 1.7),
    "isotonic": (ops.isotonic, lambda y, _: optimize.isotonic_regression(y).x, 0.7),
    "total_variation": (ops.total_variation, total_variation, 0.35),
}
every_operator = pytest.mark.parametrize(
    ("operator", "definition", "setting"), OPERATORS.values(), ids=OPERATORS
)
SCORES = np.random.default_rng(0).normal(size=(6, 9))


BY_KL = {
    "soft_rank by kl": (functools.partial(ops.soft_rank, regularization="kl"), rank_by_kl, 1.6),
    "soft_sort by kl": (functools.partial(ops.soft_sort, regularization="kl"), sort_by_kl, 1.7),
}
