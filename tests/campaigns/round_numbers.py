"""Small problems in round numbers, where constraints meet by coincidence all the time.

Each argument's entries are moved one at a time. Along a direction with no kink, where every field's
differences on both sides agree, each derivative must be that difference. So must the value's,
wherever its own two agree. Other fields beside a kink are only counted: the manual says why.

For the long campaign: python -m tests.campaigns.round_numbers [rows] [KIND ...]
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxasc
from jaxasc import Linear, Piecewise, Quadratic

N, STEP, AGREE, TOLERANCE = 3, 1e-6, 1e-4, 1e-3
SITE_FIELDS = "x", "level", "charge", "discharge", "grid", "curtailed", "value"


class Draw:
    def __init__(self, seed, rows):
        self.rng, self.rows = np.random.default_rng(seed), rows

    def __call__(self, *choices, n=1):
        return self.rng.choice(np.float64(choices), (self.rows, n))


def draw_site(d):
    price = d(10, 20, 30, 50, 80, n=N)
    return {
        "price": price,
        "sell_price": price * d(0, 0.5) + 5,
        "capacity": d(1, 2, 5, 10),
        "charge_max": d(1, 2, 3),
        "discharge_max": d(1, 2),
        "load": d(0, 1, 2, 3, n=N),
        "solar": d(0, 0, 1, 3, 4, n=N),
        "import_max": d(3, 4, 9),
        "export_max": d(1, 2, 9),
        "charge_efficiency": d(0.8, 0.9, 1),
        "wear": d(0, 2),
        "smoothing": d(5, 10),
        "initial": d(0, 0, 1),
        "final_price": d(0, 0, 20),
    }


def draw_peak(d):
    return draw_site(d) | {"peak_price": d(5, 17, 60), "peak_paid": d(0, 1, 2)}


def draw_cyclic(d):
    site = draw_site(d) | {"retention": d(0.5, 0.9)}
    return {name: each for name, each in site.items() if name != "initial"}


def site(b, cyclic=False):
    plan = jaxasc.solve_battery(**b, cyclic=cyclic)
    return {name: getattr(plan, name) for name in SITE_FIELDS}


def budget(b):
    def plan(fee):
        return jaxasc.solve_battery(
            **{k: b[k] for k in b if k != "budget"} | {"wear": b["wear"] + fee}
        )

    solution = jaxasc.within_budget(plan, b["budget"])[0]
    return {name: getattr(solution, name) for name in SITE_FIELDS}


def draw_store(d):
    return {
        "slope": d(-20, 10, 20, 30, n=N),
        "jump": d(5, 10, 20),
        "knot": d(-1, 0, 1, n=N),
        "curvature": d(5, 10),
        "target": d(0, 1, 2),
        "inflow": d(-1, 0, 0, 1, n=N),
        "level_max": d(1, 2, 5),
        "lower": d(-1, -2),
        "upper": d(1, 2),
        "initial": d(0, 1),
    }


def _flow_cost(b):
    slopes = jnp.stack([b["slope"], b["slope"] + b["jump"]], -1)
    return Piecewise(b["knot"][..., None], slopes, b["curvature"])


def store(b, has_level_cost=False):
    bounds = {name: b[name] for name in ("inflow", "level_max", "lower", "upper", "initial")}
    level_cost = Quadratic(b["target"], 5) if has_level_cost else None
    plan = jaxasc.solve_storage(_flow_cost(b), level_cost, **bounds)
    return {"x": plan.x, "level": plan.level, "value": plan.value}


def draw_depot(d):
    return {
        "price": d(10, 20, 30, n=N),
        "need": d(1, 2, 3, 4, n=2),
        "most": d(1, 2, n=2),
        "cap": d(2, 3, n=N),
    }


@jax.vmap
def depot(b):
    def cars(extra):
        cost = Linear(b["price"]) + Quadratic(0.0, 10) + extra
        return jaxasc.solve(cost, b["need"][:, None] * np.eye(N)[-1:], b["most"][:, None])

    plan = jaxasc.subject_to(cars, lambda x: x.sum(0), upper=b["cap"])[0]
    return {"x": plan.x.ravel(), "value": plan.value.sum()}


KINDS = {
    "site": (draw_site, site),
    "peak": (draw_peak, site),
    "cyclic": (draw_cyclic, functools.partial(site, cyclic=True)),
    "peak and cycle": (
        lambda d: draw_cyclic(d) | {"peak_price": d(5, 17, 60), "peak_paid": d(0, 1, 2)},
        functools.partial(site, cyclic=True),
    ),
    "budget": (lambda d: draw_site(d) | {"budget": d(0.5, 1, 2)}, budget),
    "store": (draw_store, store),
    "level cost": (draw_store, functools.partial(store, has_level_cost=True)),
    "side constraints": (draw_depot, depot),
}


def mistakes(kind, seed, rows):
    """Each wrong derivative, how many were checked, and the rows that miss beside a kink."""
    draw, fields = KINDS[kind]
    given = draw(Draw(seed, rows))
    entries = [(name, e) for name, each in given.items() for e in range(each.shape[1])]
    inputs = {name: np.repeat(each, len(entries), 0) for name, each in given.items()}
    direction = {
        name: np.tile(
            [[float((name, e) == entry) for e in range(each.shape[1])] for entry in entries],
            (rows, 1),
        )
        for name, each in given.items()
    }
    run = jax.jit(lambda inputs: jax.jvp(fields, [inputs], [direction]))
    (before, _), (at, found), (after, _) = (
        jax.tree.map(
            lambda a: np.reshape(a, (rows, len(entries), -1)),
            run(jax.tree.map(lambda a, b, step=step: a + step * b, inputs, direction)),
        )
        for step in (-STEP, 0, STEP)
    )
    difference, agree, is_right = {}, {}, {}
    for field, value in at.items():
        left, right = (value - before[field]) / STEP, (after[field] - value) / STEP
        difference[field], size = left, 1 + np.abs(left)
        agree[field] = np.all(np.abs(left - right) <= AGREE * size, -1)
        is_right[field] = np.all(np.abs(found[field] - left) <= TOLERANCE * size, -1)
    wrong, checked, beside_a_kink = [], 0, set()
    for field in at:
        counts = agree[field] if field == "value" else np.all(list(agree.values()), 0)
        checked += counts.sum()
        beside_a_kink.update(np.nonzero(agree[field] & ~counts & ~is_right[field])[0])
        for row, k in np.argwhere(counts & ~is_right[field]):
            row_inputs = {name: each[row].tolist() for name, each in given.items()}
            both = found[field][row, k], difference[field][row, k]
            wrong.append((row, field, entries[k], *both, row_inputs))
    return wrong, checked, beside_a_kink


def main(rows, kinds):
    jax.config.update("jax_enable_x64", True)
    total = 0
    for kind in kinds or KINDS:
        count = rows // {"side constraints": 20, "peak and cycle": 4}.get(kind, 1)
        wrong, checked, beside = mistakes(kind, 0, count)
        print(
            f"{kind}: {len(wrong)} of {checked} wrong. Beside a kink: {len(beside)} of {count} rows"
        )
        for each in list({each[0]: each for each in wrong}.values())[:4]:
            print(" ", *each)
        total += len(wrong)
    return total


if __name__ == "__main__":
    sys.exit(1 if main(int(sys.argv[1]) if sys.argv[1:] else 4000, sys.argv[2:]) else 0)
