"""Turns an assignment's set-up into the model that defines its run."""

import numpy as np
from aequilibrae.paths import TrafficClass

from ..errors import warn
from ..model.additions import Additions
from ..model.algorithms import Algorithm
from ..model.definition import Model
from ..solver.jit import Floats
from ..solver.methods.method import Settings
from ..solver.problem import DelayFunction, Problem
from ..solver.routing.router import Router
from .demand import read_class
from .graphs import Graphs


def read_model(
    classes: list[TrafficClass],
    graphs: Graphs,
    vdf: DelayFunction,
    preload: Floats,
    additions: Additions,
    algorithm: Algorithm,
    settings: Settings,
    cores: int,
) -> Model:
    limit, groups, interactions = additions.resolve(graphs.links, graphs.limit_field)
    if additions.limits and np.isinf(limit[: len(graphs.links)]).all():
        warn(f"No link has a limit: '{additions.limits.origin}' is empty or infinite throughout. Fill it in.")
    router = Router(graphs.networks, cores)
    read = [read_class(item, graphs, graphs.networks[at], router.reachable(at)) for at, item in enumerate(classes)]
    trip_classes, demands = zip(*read, strict=True)
    problem = Problem(trip_classes, vdf, preload, limit, groups, interactions, **additions.overflow)
    names = tuple(group.name for group in additions.groups)
    return Model(
        problem, graphs.links, demands, graphs.street_names(), names, additions.limits, algorithm, settings, cores
    )
