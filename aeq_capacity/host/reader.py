"""Turns an assignment's set-up into the solver's problem."""

import numpy as np
from aequilibrae.paths import TrafficClass
from scipy.sparse import csr_array

from ..limits import LinkLimits
from ..model import Model
from ..solver.jit import Floats
from ..solver.problem import DelayFunction, Problem
from ..solver.router import Router
from .demand import read_class
from .graphs import Graphs


def link_limits(limits: LinkLimits | None, graphs: Graphs) -> Floats:
    if limits is None:
        return np.full(len(graphs.links), np.inf)
    return limits.resolve(graphs.links, lambda field: graphs.field(field, must_agree=True))


def read_model(
    classes: list[TrafficClass],
    graphs: Graphs,
    vdf: DelayFunction,
    preload: Floats,
    limits: LinkLimits | None,
    cores: int,
) -> Model:
    limit = link_limits(limits, graphs)
    router = Router(graphs.networks, cores)
    read = [
        read_class(item, graphs, network, router.reachable(index))
        for index, (item, network) in enumerate(zip(classes, graphs.networks, strict=True))
    ]
    trip_classes, demands = zip(*read, strict=True)
    problem = Problem(trip_classes, vdf, preload, limit, csr_array((0, len(limit))))
    return Model(problem, router, graphs.links, demands, graphs.street_names(), ())
