"""Select-link analysis, exact from the path flows."""

import ast
from typing import Any

import numpy as np
from aequilibrae.paths import TrafficClass

from ..analysis.run import Run
from ..analysis.trips import blocks_of
from ..errors import InputError
from ..model.links import Links
from ..solver.jit import Floats
from .memory import make_matrix


def _literal(node: ast.expr) -> Any:
    """Like `ast.literal_eval`, but sees through NumPy's spellings, such as `np.int64(5)` and `array([...])`."""
    if isinstance(node, ast.Call):
        return _literal(node.args[0])
    if isinstance(node, ast.Dict):
        return {_literal(key): _literal(value) for key, value in zip(node.keys, node.values, strict=True) if key}
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        return [_literal(item) for item in node.elts]
    return ast.literal_eval(node)


def selections(item: TrafficClass, links: Links) -> dict[str, Floats]:
    """By set: 1 on each of its links.

    The class keeps only compressed ids, which merge links and lose dead ends. The links that the user named
    survive in the text of its log entry alone.
    """
    if not item._selected_links:
        return {}
    try:
        given = _literal(ast.parse(item._config["select_links"], mode="eval").body)
        named = {name.replace(" ", "_"): np.array(pairs, np.int64).reshape(-1, 2) for name, pairs in given.items()}
    except (SyntaxError, ValueError, TypeError, LookupError, AttributeError):
        raise InputError(
            f"Cannot tell which links class '{item._id}' selects. Give set_select_links() a plain dictionary of "
            "lists, such as {'bridge': [(12, 1), (13, 0)]}."
        ) from None
    chosen = {}
    for name, pairs in named.items():
        chosen[name] = np.zeros(len(links))
        for link_id, direction in pairs:
            chosen[name][(links.link_id == link_id) & (links.direction != -direction)] = 1
    return chosen


def fill_select_link(run: Run, item: TrafficClass, index: int, chosen: dict[str, Floats]) -> None:
    """A trip that uses several links of a set counts once in the set's matrix."""
    if not chosen:
        return
    demand, results = run.model.demands[index], item.results
    zones = len(demand.zones)
    results._selected_links = {name: position for position, name in enumerate(chosen)}
    results._graph_compressed_ids = results._graph_ids  # so that get_sl_results() reads our loads link by link
    results.select_link_od = make_matrix(demand.zones, dict.fromkeys(chosen, np.zeros((zones, zones))))
    for name, selected in chosen.items():
        trips, loads = np.zeros((zones, zones, len(demand.cores))), np.zeros_like(run.core_flow[index])
        for part in blocks_of(run.model, run.solution.blocks, index):
            crosses = (part.sums(selected) > 0).astype(float)
            loads += part.load(crosses)
            np.add.at(trips, (part.origin, part.destination), part.vehicles * crosses[:, None])
        results.select_link_od.matrix[name], results.select_link_loading[name] = trips, loads
        results.select_link_od.matrices[:, :, results._selected_links[name]] = trips.sum(axis=2)


def od_cores(classes: list[TrafficClass]) -> dict[str, Floats]:
    """A core for each set and class, and where a class has several cores, one more for each of those."""
    cores = {}
    for item in classes:
        for name in item.results._selected_links:
            trips = item.results.select_link_od.matrix[name]
            cores[f"{name}_{item._id}"] = trips.sum(axis=2)
            if trips.shape[2] > 1:
                names = item.results.classes["names"]
                cores |= {f"{name}_{item._id}_{core}": trips[:, :, at] for at, core in enumerate(names)}
    return cores
