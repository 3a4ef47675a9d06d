"""A model with its demand scaled, some limits changed, and some links closed."""

from dataclasses import dataclass, replace

import numpy as np

from ..analysis.wording import listed, number
from ..errors import InputError, remedy_for
from ..model.definition import Demand, Model
from ..solver.jit import Flags, Floats, Ints
from ..solver.problem import TripClass

LINKS_NAMED = 4
NO_ROUTE = "trips with no route."


@dataclass(frozen=True, eq=False)
class Change:
    """A variant that has met its network. It is small, since one travels with every job."""

    name: str
    demand_factor: float
    closed: Ints  # links, in order
    limited: Ints  # links, and their new limits
    limits: Floats

    def describe(self, model: Model) -> str:
        def named(links: Ints) -> str:
            """Both directions are named by the link's id alone."""
            ids = model.links.link_id[links]
            is_whole = np.isin(ids, ids[1:][np.diff(ids) == 0])
            labels = (str(ids[at]) if is_whole[at] else model.links.label(link) for at, link in enumerate(links))
            return listed(list(dict.fromkeys(labels)), LINKS_NAMED)

        parts = [f"demand times {self.demand_factor:g}"] * (self.demand_factor != 1)
        if len(self.closed):
            parts.append(f"closes {named(self.closed)}")
        if len(limits := np.unique(self.limits)) > 1:
            parts.append(f"changes the limits of {named(self.limited)}")
        elif len(limits) and np.isinf(limits[0]):
            parts.append(f"lifts the limit of {named(self.limited)}")
        elif len(limits):
            parts.append(f"limits {named(self.limited)} to {limits[0]:,.10g}")
        return "; ".join(parts) or "no change"


def closed_links(model: Model) -> Flags:
    """By link: the roads that are there, but that no traffic may use."""
    problem, count = model.problem, len(model.links)
    barred = np.logical_and.reduce([trips.network.tail == trips.network.head for trips in problem.classes])[:count]
    return (barred | ((problem.limit[:count] == 0) & np.isinf(problem.max_delay))) & (model.links.from_node >= 0)


def _with_classes(model: Model, classes: list[tuple[TripClass, Demand]]) -> Model:
    trip_classes, demands = zip(*classes, strict=True)
    return replace(model, problem=replace(model.problem, classes=trip_classes), demands=demands)


def _scaled(model: Model, factor: float) -> Model:
    classes = []
    for pairs, demand in zip(model.problem.classes, model.demands, strict=True):
        left_out = {reason: (start, end, trips * factor) for reason, (start, end, trips) in demand.left_out.items()}
        classes.append(
            (
                replace(pairs, demand=pairs.demand * factor),
                replace(demand, trips=demand.trips * factor, left_out=left_out),
            )
        )
    return _with_classes(model, classes)


def _with_limits(model: Model, links: Ints, limits: Floats | float) -> Model:
    limit = model.problem.limit.copy()
    limit[links] = limits
    return replace(model, problem=replace(model.problem, limit=limit), limit_source=None)


def _barred(model: Model, links: Ints) -> Model:
    """Classes that shared a network still do, so that its hierarchy is built once."""
    networks = {}
    for network in {pairs.network for pairs in model.problem.classes}:
        head = network.head.copy()
        head[links] = network.tail[links]
        networks[network] = replace(network, head=head) if (head != network.head).any() else network
    classes = tuple(replace(pairs, network=networks[pairs.network]) for pairs in model.problem.classes)
    return replace(model, problem=replace(model.problem, classes=classes))


def _only_joined(pairs: TripClass, demand: Demand, joined: Flags) -> tuple[TripClass, Demand]:
    cut = demand.zones[pairs.origin[~joined]], demand.zones[pairs.destination[~joined]], demand.trips[~joined]
    origin, destination, trips = (np.r_[both] for both in zip(demand.left_out["unreachable"], cut, strict=True))
    return (
        replace(pairs, origin=pairs.origin[joined], destination=pairs.destination[joined], demand=pairs.demand[joined]),
        replace(
            demand, trips=demand.trips[joined], left_out=demand.left_out | {"unreachable": (origin, destination, trips)}
        ),
    )


def _closed(model: Model, links: Ints) -> tuple[Model, float]:
    """The model, and the trips that the closure cuts off."""
    preload = model.problem.preload.copy()
    preload[links] = 0
    model = replace(model, problem=replace(model.problem, preload=preload))
    # A limit of 0 would give way under "exceed", and in a run without limits.
    barred = _barred(_with_limits(model, links, np.inf), links)
    classes = list(zip(barred.problem.classes, barred.demands, strict=True))
    joined = [barred.router.reachable(at)[pairs.origin, pairs.destination] for at, (pairs, _) in enumerate(classes)]
    if all(each.all() for each in joined):
        return barred, 0.0
    cut_off = sum(float(demand.trips[~each].sum()) for demand, each in zip(model.demands, joined, strict=True))
    if not model.problem.always_fits:  # every trip must be carried, so let the solver refuse, and name the cut
        return _with_limits(model, links, 0.0), cut_off
    return _with_classes(
        barred, [_only_joined(*both, each) for both, each in zip(classes, joined, strict=True)]
    ), cut_off


def require_own_solver(model: Model) -> None:
    if model.algorithm.is_stock:
        remedy = remedy_for("Call set_algorithm('dpf').", "Use --algorithm dpf.")
        raise InputError(f"AequilibraE's '{model.algorithm.name}' cannot solve a variant of the model. {remedy}")


def changed(model: Model, change: Change) -> tuple[Model, list[str]]:
    """A copy of the model, and a sentence on each kind of traffic that the change takes out of it."""
    require_own_solver(model)
    notes, dropped = [], float(model.problem.preload[change.closed].sum())
    model = replace(model)  # with a router of its own, since threads may share the original
    if change.demand_factor != 1:
        model = _scaled(model, change.demand_factor)
    if len(change.limited):
        model = _with_limits(model, change.limited, change.limits)
    if len(change.closed):
        model, cut_off = _closed(model, change.closed)
        if cut_off:
            notes.append(f"The closure leaves {number(cut_off)} {NO_ROUTE}")
    if dropped:
        notes.append(f"A preload of {number(dropped)} PCE on the closed links is dropped, not rerouted.")
    return model, notes
