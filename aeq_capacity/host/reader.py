"""Turns an assignment's set-up into the model that defines its run."""

from dataclasses import replace

import numpy as np
from aequilibrae.paths import TrafficClass

from ..errors import warn
from ..model.additions import Additions
from ..model.algorithms import Algorithm
from ..model.definition import Demand, Model
from ..solver.jit import Flags, Floats
from ..solver.methods.method import Settings
from ..solver.problem import Network, Problem, TripClass
from ..solver.routing.router import Router
from .demand import read_class, warn_of_doubtful_demand
from .graphs import LANES, Graphs
from .vdf import UncheckedDelays


def _read_classes(
    classes: list[TrafficClass], graphs: Graphs, networks: list[Network], cores: int
) -> list[tuple[TripClass, Demand]]:
    router = Router(networks, cores)
    return [read_class(item, graphs, networks[at], router.reachable(at)) for at, item in enumerate(classes)]


def _barred(networks: list[Network], links: Flags) -> list[Network]:
    barred = {network: replace(network, head=np.where(links, network.tail, network.head)) for network in networks}
    return [barred[network] for network in networks]


def _pairs(read: list[tuple[TripClass, Demand]]) -> int:
    return sum(len(trips.demand) for trips, _ in read)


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
    limit, groups, interactions = additions.resolve(graphs.links, graphs.limit_field)
    if additions.limits and np.isinf(limit[: len(graphs.links)]).all():
        warn(f"No link has a limit: '{additions.limits.origin}' is empty or infinite throughout. Fill it in.")
    link_is_zero, group_is_zero = np.split(limit == 0, [len(graphs.links)])
    vdf = delays.checked(graphs, link_is_zero | (groups.T @ group_is_zero > 0))
    read = _read_classes(classes, graphs, graphs.networks, cores)
    if delays.without_capacity.any():
        # Such links must stay shut where limits give way: under "exceed", and in a run without limits.
        # If trips have no other route, though, the limit of 0 is left to refuse or shed them.
        barred = _read_classes(classes, graphs, _barred(graphs.networks, delays.without_capacity), cores)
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
        additions.limits,
        algorithm,
        settings,
        cores,
        additions.period,
        graphs.metres() if in_project else None,
        graphs.sizes(LANES),
    )
