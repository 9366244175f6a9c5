"""From stores, flows and peaks to variables and balances."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.arrays import Shape
from jaxasc._numerics.sweeps import following, positions_in, preceding
from jaxasc._objectives.base import Objective
from jaxasc._objectives.linear import Linear
from jaxasc._problems.balances import Balances, Entry, Pattern
from jaxasc._problems.box import Box
from jaxasc._problems.components import Flow, Peak, Store
from jaxasc._problems.network import Network, Role, Switch, fault_of
from jaxasc._status import Check, Fault


@dataclasses.dataclass
class Lowering:
    """Collects a network's parts. Owners count the stores and then the flows, by sorted name."""

    shape: Shape
    zero: Array
    boxes: list[Box] = dataclasses.field(default_factory=list)
    roles: list[Role] = dataclasses.field(default_factory=list)
    balances: list[tuple[bool, int, Array]] = dataclasses.field(default_factory=list)
    """Whether each is shared, its owner, and its inflow."""
    entries: list[tuple[Entry, Array]] = dataclasses.field(default_factory=list)
    switches: list[tuple[Switch, Array]] = dataclasses.field(default_factory=list)
    checks: list[tuple[int, Check]] = dataclasses.field(default_factory=list)
    levels: dict[str, int] = dataclasses.field(default_factory=dict)
    flows: dict[str, int] = dataclasses.field(default_factory=dict)

    @property
    def periods(self) -> Array:
        return positions_in(self.shape)

    def variable(
        self, role: Role, lower: Array, upper: Array, cost: Objective | None = None
    ) -> int:
        box = Box(cost or Linear(self.zero), self.zero, lower, upper)
        self.boxes.append(box)
        self.roles.append(role._replace(has_cost=cost is not None))
        self.check(role.owner, *(box.cost_checks() if cost else ()))
        return len(self.boxes) - 1

    def balance(self, owner: int, inflow: Array, shared: bool = False) -> int:
        self.balances.append((shared, owner, jnp.where(jnp.isfinite(inflow), inflow, 0)))
        return len(self.balances) - 1

    def enter(self, balance: int, variable: int, coefficient: Array | float, lag: int = 0) -> None:
        """The coefficient is given in the periods of the balance."""
        role, coefficient = self.roles[variable], coefficient + self.zero
        self.check(role.owner, Check(jnp.isfinite(coefficient), Fault.COEFFICIENT_NOT_FINITE))
        coefficient = role.share * jnp.where(jnp.isfinite(coefficient), coefficient, 0)
        if lag and coefficient.shape[-1] > 1:
            coefficient = following(coefficient, 0)
        self.entries.append((Entry(balance, variable, lag), coefficient))

    def check(self, owner: int, *checks: Check) -> None:
        self.checks += [(owner, each) for each in checks]

    def add_store(self, name: str, store: Store, is_bus: bool) -> None:
        """Its balance has the number of its owner. A bus needs no level."""
        owner, low, high = len(self.balances), store.level_min, store.level_max
        inflow = store.inflow + jnp.where(self.periods == 0, store.retention * store.initial, 0)
        self.balance(owner, store.inflow if store.cyclic else inflow, store.shared)
        self.check(
            owner,
            Check(
                (store.retention >= 0) & (store.retention < jnp.inf), Fault.RETENTION_OUT_OF_RANGE
            ),
            Check(jnp.isfinite(inflow), Fault.INFLOW_NOT_FINITE),
            Check(low < jnp.inf, Fault.LEVEL_MIN_NAN),
            Check(high > -jnp.inf, Fault.LEVEL_MAX_NAN),
            Check(low <= high, Fault.LEVEL_BOUNDS_CROSS),
        )
        if not is_bus:
            role = Role(owner, 1 / self.shape[-2] if store.shared else 1)
            level = self.levels[name] = self.variable(role, low, high, store.cost)
            self.enter(owner, level, -1)
            self.enter(owner, level, store.retention, lag=1)

    def add_cycle(self, level: int, store: Store) -> None:
        """A free variable is the starting level. It is carried on, and must equal the last one."""
        role, kept = self.roles[level], jnp.where(self.periods == 0, store.retention, 0)
        if self.shape[-1] == 1:
            return self.enter(role.owner, level, kept)
        is_last = (self.periods == self.shape[-1] - 1).astype(self.zero.dtype)
        reach = jnp.where(is_last > 0, self.zero, jnp.inf)
        start, carried = (
            self.variable(role, -reach, reach),
            self.balance(role.owner, self.zero, store.shared),
        )
        self.enter(role.owner, start, kept)
        self.enter(carried, start, 1, lag=1)
        self.enter(carried, start, jnp.where(self.periods == 0, self.zero, -1))
        return self.enter(carried, level, -is_last)

    def add_flow(self, name: str, flow: Flow, stores: list[str]) -> None:
        owner = len(stores) + len(self.flows)
        x = self.flows[name] = self.variable(Role(owner), flow.lower, flow.upper, flow.cost)
        self.check(
            owner,
            Check(flow.lower < jnp.inf, Fault.LOWER_NAN),
            Check(flow.upper > -jnp.inf, Fault.UPPER_NAN),
            Check(flow.lower <= flow.upper, Fault.BOUNDS_CROSS),
        )
        for store, coefficient in flow.into.items():
            self.enter(stores.index(store), x, coefficient)
        for peak in flow.peaks:
            self.add_peak(x, peak)

    def add_peak(self, x: int, peak: Peak) -> None:
        """In a window's first period, a limit is bought on top of what is paid for. The headroom
        is that limit less x, so within a window it falls by as much as x rises."""
        role, labels = self.roles[x], peak.window + jnp.zeros_like(self.periods, self.zero.dtype)
        starts, is_valid = (
            labels != preceding(labels, -1),
            (peak.price >= 0) & (peak.price < jnp.inf),
        )
        self.check(
            role.owner, Check(~starts | (is_valid & jnp.isfinite(peak.paid)), Fault.PEAK_NOT_VALID)
        )
        price, endless = jnp.where(starts & is_valid, peak.price, 0), self.zero + jnp.inf
        bought = self.variable(role, self.zero, jnp.where(starts, endless, 0), Linear(price))
        headroom = self.variable(role, jnp.where(peak.where != 0, 0, -endless), endless)
        balance = self.balance(role.owner, jnp.where(starts, peak.paid, 0))
        self.enter(balance, bought, 1)
        for each in x, headroom:
            self.enter(balance, each, -1)
            self.enter(balance, each, jnp.where(starts, self.zero, 1), lag=1)

    def add_switch(self, first: str, second: str | None, least: Array) -> None:
        switch = Switch(self.flows[first], None if second is None else self.flows[second])
        self.switches.append((switch, least))
        is_valid = (least >= 0) & (least < jnp.inf)
        self.check(self.roles[switch.first].owner, Check(is_valid, Fault.LEAST_OUT_OF_RANGE))
        for each in (each for each in switch if each is not None):
            is_bounded = (self.boxes[each].lower >= 0) & (self.boxes[each].upper < jnp.inf)
            self.check(self.roles[each].owner, Check(is_bounded, Fault.SWITCHED_WITHOUT_BOUNDS))

    def finish(self) -> tuple[Network, list[int]]:
        """The network, and the place that each balance has in it."""
        # The methods need a balance of each row's own, an entry, and no fewer variables than these.
        if all(shared for shared, *_ in self.balances):
            self.balance(0, self.zero)
        while len(self.boxes) < len(self.balances) or not self.entries:
            self.enter(0, self.variable(Role(0), self.zero, self.zero), 1)
        order = sorted(range(len(self.balances)), key=lambda k: self.balances[k][0])
        places = [order.index(k) for k in range(len(order))]
        shared, owners, inflows = zip(*(self.balances[k] for k in order), strict=True)
        entries = tuple(at._replace(balance=places[at.balance]) for at, _ in self.entries)
        sizes = len(self.boxes), shared.count(False), shared.count(True)
        pattern = Pattern(self.shape[-1], entries, *sizes, self.shape[-2] if any(shared) else 1)
        network = Network(
            Balances(tuple(each for _, each in self.entries), pattern),
            inflows,
            tuple(self.boxes),
            tuple(least for _, least in self.switches),
            fault_of(pattern, self.checks, len(self.shape)),
            tuple(self.roles),
            owners,
            tuple(switch for switch, _ in self.switches),
        )
        return network, places


def lowered(
    stores: dict[str, Store],
    flows: dict[str, Flow],
    buses: frozenset[str],
    shape: Shape,
    zero: Array,
) -> Lowering:
    parts, names = Lowering(shape, zero), list(stores)
    for name, store in stores.items():
        parts.add_store(name, store, name in buses)
    for name, level in parts.levels.items():
        for other, coefficient in stores[name].feeds.items():
            parts.enter(names.index(other), level, coefficient)
        if stores[name].cyclic:
            parts.add_cycle(level, stores[name])
    for name, flow in flows.items():
        parts.add_flow(name, flow, names)
    pairs = {tuple(sorted((a, b.excludes))) for a, b in flows.items() if b.excludes is not None}
    for first, second in sorted(pairs):
        parts.add_switch(first, second, zero)
    for name, flow in flows.items():
        if flow.least is not None:
            parts.add_switch(name, None, flow.least)
    return parts
