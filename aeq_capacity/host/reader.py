"""Turns an assignment's set-up into the model that defines its run."""

from dataclasses import replace

import numpy as np
from aequilibrae.paths import TrafficClass

from ..model.additions import Additions, Resolved
from ..model.algorithms import Algorithm
from ..model.definition import Demand, Model
from ..model.junctions import Junctions, split_nodes
from ..solver.jit import Flags, Floats
from ..solver.methods.method import Settings
from ..solver.problem import DelayFunction, Network, Problem, TripClass
from ..solver.routing.router import Router
from .demand import read_class, warn_of_doubtful_demand
from .graphs import LANES, Graphs
from .vdf import LARGEST_CAPACITY, UncheckedDelays


def _read_classes(
    classes: list[TrafficClass], graphs: Graphs, networks: list[Network], turn_costs: Floats, cores: int
) -> list[tuple[TripClass, Demand]]:
    router = Router(networks, cores)
    return [
        read_class(item, graphs, networks[at], router.reachable(at), turn_costs[at]) for at, item in enumerate(classes)
    ]


def _barred(networks: list[Network], links: Flags) -> list[Network]:
    barred = {network: replace(network, head=np.where(links, network.tail, network.head)) for network in networks}
    return [barred[network] for network in networks]


def _pairs(read: list[tuple[TripClass, Demand]]) -> int:
    return sum(len(trips.demand) for trips, _ in read)


def _with_turns(graphs: Graphs, additions: Additions, resolved: Resolved) -> tuple[Junctions | None, list[Network]]:
    if not resolved.legs or not len(resolved.turns):
        return None, graphs.networks
    if additions.signals and resolved.signals:
        additions.signals.warn_of_double_delay(*resolved.signals, resolved.legs, resolved.turns)
    if additions.restrictions:
        additions.restrictions.check_unit(additions.period)
    return split_nodes(
        resolved.legs, resolved.turns, resolved.penalty, additions.allow_uturns, graphs.networks, graphs.centroids
    )


def _turn_times(penalty: Floats, turns: int) -> tuple[Floats, Floats]:
    """For the links after the user's: the least penalty of any class, and classes by what each pays beyond that."""
    penalty = np.pad(penalty, ((0, 0), (0, turns - penalty.shape[1])))
    least = np.nan_to_num(penalty.min(axis=0), posinf=0)
    return least, np.nan_to_num(penalty - least, posinf=0)


def _with_turn_times(vdf: DelayFunction, times: Floats) -> DelayFunction:
    parts: dict[str, Floats | float] = {"free_time": times, "capacity": LARGEST_CAPACITY, "alpha": 0.0, "beta": 1.0}
    longer = {name: np.r_[getattr(vdf, name), np.broadcast_to(value, len(times))] for name, value in parts.items()}
    return DelayFunction(vdf.kind, **longer, fixed_from=len(vdf.free_time))


def read_model(
    classes: list[TrafficClass],
    graphs: Graphs,
    delays: UncheckedDelays,
    preload: Floats,
    additions: Additions,
    algorithm: Algorithm,
    settings: Settings,
    cores: int,
    in_project: bool,
) -> Model:
    resolved = additions.resolve(graphs.links, graphs.limit_field, graphs.modes)
    additions.warn_of_idle_limits(resolved)
    junctions, networks = _with_turns(graphs, additions, resolved)
    links, size, groups, interactions = len(graphs.links), len(networks[0].tail), resolved.groups, resolved.interactions
    group_limit = np.array([group.limit for group in additions.groups], float)
    closed = (resolved.limit == 0) | (groups.T @ (group_limit == 0) > 0)
    turn_time, turn_costs = _turn_times(resolved.penalty, size - links)
    vdf = _with_turn_times(delays.checked(graphs, closed[:links]), turn_time)
    if additions.signals and resolved.signals:
        vdf = replace(vdf, signals=additions.signals.delays(*resolved.signals, size, additions.period))
    limit = np.r_[resolved.limit, np.full(size - len(resolved.limit), np.inf), group_limit]
    preload = np.pad(preload, (0, size - links))
    groups.resize(len(group_limit), size)
    if interactions is not None:
        interactions.resize(size, size)
    read = _read_classes(classes, graphs, networks, turn_costs, cores)
    if delays.without_capacity.any():
        # Such links must stay shut where limits give way: under "exceed", and in a run without limits.
        # If trips have no other route, though, the limit of 0 is left to refuse or shed them.
        shut = np.pad(delays.without_capacity, (0, size - links))
        barred = _read_classes(classes, graphs, _barred(networks, shut), turn_costs, cores)
        if "max_delay" in additions.overflow.values or _pairs(barred) == _pairs(read):
            read = barred
    trip_classes, demands = zip(*read, strict=True)
    for item, demand in zip(classes, demands, strict=True):
        warn_of_doubtful_demand(item, demand)
    problem = Problem(
        trip_classes, vdf, preload, limit, groups, interactions, **additions.overflow.terms(additions.period)
    )
    names = tuple(group.name for group in additions.groups)
    return Model(
        problem,
        graphs.links,
        demands,
        graphs.street_names(),
        names,
        None if additions.turn_limits or additions.signals else additions.limits,
        algorithm,
        settings,
        cores,
        additions.period,
        graphs.metres() if in_project else None,
        graphs.sizes(LANES),
        junctions,
    )
