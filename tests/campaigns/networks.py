"""Random networks in round numbers, against HiGHS and Clarabel.

For the long campaign: python -m tests.campaigns.networks [networks] [kinds]
"""

import collections
import sys
from functools import partial

import jax
import numpy as np

from benchmarks import network_model
from jaxasc import Status, solve_network
from tests.helpers import networks

KINDS = {
    "linear": (networks.random_network, network_model.by_highs, 1e-11),
    "curved": (partial(networks.random_network, curved=True), networks.by_clarabel, 1e-7),
    "switched": (partial(networks.random_network, switched=True), network_model.by_highs, 1e-6),
    "whole runs": (networks.one_flow_network, network_model.by_highs, 1e-6),
}
"""The draw, the judge, and how far the values may differ: Clarabel's error, or the gap."""
PERIODS = 6


def keeps_the_rules(flows, x, row):
    for name, flow in network_model.row_of(flows, row).items():
        own = x[name][row]
        yield np.all((flow.lower <= own) & (own <= flow.upper))
        yield flow.least is None or np.all((own == 0) | (own >= flow.least))
        yield flow.excludes is None or np.all((own == 0) | (x[flow.excludes][row] == 0))


def outcomes(kind, seed, rows):
    """For each row, its status if the judge agrees, and else what went wrong."""
    draw, judge, tolerance = KINDS[kind]
    network = draw(seed, rows, PERIODS)
    plan = jax.tree.map(np.asarray, solve_network(*network))
    for row in range(rows):
        best, status = judge(network, PERIODS, row), Status(plan.status[row]).name
        error = abs(plan.value[row] - best.value) / (1 + abs(best.value))
        if best.status not in (status, "UNKNOWN"):
            yield f"{status} for {best.status}"
        elif status == "SOLVED" and not all(keeps_the_rules(network[1], plan.x, row)):
            yield "a broken rule"
        else:
            yield f"off by {error:.0e}" if error > tolerance else status


def main(count, kinds):
    jax.config.update("jax_enable_x64", True)
    faults = 0
    for kind in kinds or KINDS:
        for seed in range(count):
            tally = collections.Counter(outcomes(kind, seed, 200))
            print(kind, seed, dict(tally), flush=True)
            faults += tally.total() - sum(tally[a] for a in ("SOLVED", "INFEASIBLE", "UNBOUNDED"))
    return faults


if __name__ == "__main__":
    sys.exit(1 if main(int(sys.argv[1]) if sys.argv[1:] else 40, sys.argv[2:]) else 0)
