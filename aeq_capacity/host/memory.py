"""AequilibraE graphs and matrices that live in memory, and so need no project or SpatiaLite."""

import numpy as np
import pandas as pd
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.paths import Graph

from ..solver.jit import Floats, Ints


def make_graph(links: pd.DataFrame, zones: Ints, blocked: bool) -> Graph:
    graph = Graph()
    graph.network = links.copy()
    graph.prepare_graph(np.asarray(zones))
    graph.set_blocked_centroid_flows(blocked)
    return graph


def make_matrix(zones: Ints, cores: dict[str, Floats]) -> AequilibraeMatrix:
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(zones), matrix_names=list(cores), memory_only=True)
    matrix.index[:] = zones
    matrix.matrix_hash = {zone: position for position, zone in enumerate(zones)}
    for name, values in cores.items():
        matrix.matrix[name][:, :] = values
    matrix.computational_view(list(cores))
    return matrix
