"""Builds an assignment from settings, on a project or on TNTP files."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from aequilibrae import Project
from aequilibrae.paths import Graph, TrafficClass

from ..errors import InputError, choices_hint
from ..formats.tables import names_a_file
from ..formats.tntp import read_nodes, read_tntp
from ..host.graphs import Graphs
from ..host.memory import make_graph, make_matrix
from ..host.projects import build_graphs, read_matrix
from ..model.limits import LinkLimits, signal_limits
from ..path_ncp import CapacityAssignment
from .settings import ClassSettings, RunSettings

TIME_FIELDS = ("free_flow_time", "travel_time")
# For BPR: the fields that may hold each parameter, and its usual value.
BPR_DEFAULTS = {"alpha": (("alpha", "b"), 0.15), "beta": (("beta", "power"), 4.0)}


def _filled(graph: Graph, names: tuple[str, ...]) -> str | None:
    return next((name for name in names if name in graph.graph and graph.graph[name].notna().any()), None)


def _vdf_parameters(graph: Graph, settings: RunSettings) -> dict[str, object]:
    parameters: dict[str, object] = {}
    if settings.vdf.lower() in ("bpr", "bpr2"):
        parameters = {name: _filled(graph, fields) or usual for name, (fields, usual) in BPR_DEFAULTS.items()}
    for name, value in settings.vdf_parameters.items():
        if name not in (known := ("alpha", "beta", "tau", "length")):
            raise InputError(f"There is no VDF parameter '{name}'. {choices_hint(name, known)}")
        try:
            parameters[name] = float(value)
        except (TypeError, ValueError):
            parameters[name] = value
    return parameters


def _set_limits(assignment: CapacityAssignment, settings: RunSettings, folder: Path) -> None:
    """A link with both a limit and a signal gets the lower."""
    limits = folder / settings.limits if settings.limits and names_a_file(settings.limits) else settings.limits
    if not settings.signals:
        return assignment.set_limits(limits, settings.factor)
    table = signal_limits(folder / settings.signals, settings.signal_factor)
    if limits:
        graphs = Graphs(assignment.classes)
        both = LinkLimits.read(limits, settings.factor), LinkLimits.read(table, 1)
        lower = np.minimum(*(each.resolve(graphs.links, graphs.field) for each in both))
        table = pd.DataFrame({"link_id": graphs.links.link_id, "direction": graphs.links.direction, "limit": lower})
        table = table[np.isfinite(lower)]
        table.attrs["source"] = f"{os.path.basename(limits)} times {settings.factor:g}, and {both[1].origin}"
    assignment.set_limits(table)


def configure(
    classes: list[TrafficClass], settings: RunSettings, folder: Path, project: Project | None
) -> CapacityAssignment:
    """Files named in the settings are relative to `folder`."""
    settings.validate()
    assignment, graph = CapacityAssignment(project), classes[0].graph
    assignment.set_classes(classes)
    assignment.set_time_field(settings.time_field or _filled(graph, TIME_FIELDS) or TIME_FIELDS[0])
    assignment.set_capacity_field(settings.capacity_field)
    assignment.set_vdf(settings.vdf)
    assignment.set_vdf_parameters(_vdf_parameters(graph, settings))
    assignment.set_algorithm(settings.algorithm)
    assignment.set_overflow(settings.overflow, settings.max_delay, settings.max_cost)
    _set_limits(assignment, settings, folder)
    if settings.gap is not None:
        assignment.rgap_target = settings.gap
    if settings.max_iter is not None:
        assignment.max_iter = settings.max_iter
    if settings.cores is not None:
        assignment.set_cores(settings.cores)
    return assignment


def _traffic_class(project: Project, graph: Graph, settings: ClassSettings) -> TrafficClass:
    item = TrafficClass(
        settings.name, graph, read_matrix(project, settings.matrix, settings.matrix_cores, graph.centroids)
    )
    item.pce, item.vot = settings.pce, settings.value_of_time
    item.fixed_cost_field, item.fc_multiplier = settings.fixed_cost or "", settings.fixed_cost_multiplier
    return item


def from_project(project: Project, settings: RunSettings) -> CapacityAssignment:
    described = settings.traffic_classes()
    graphs = build_graphs(project, sorted({item.mode for item in described}))
    classes = [_traffic_class(project, graphs[item.mode], item) for item in described]
    assignment = configure(classes, settings, project.root_scenario.base_path, project)
    skims = [assignment.time_field, "distance", "queue_delay"] if settings.skims is None else settings.skims
    for item in classes:
        graph = item.graph
        # Where every node is a zone, as in Sioux Falls, routes have to pass through them.
        usual = bool(graph.num_nodes > graph.num_zones)
        graph.set_blocked_centroid_flows(usual if settings.block_centroids is None else settings.block_centroids)
        graph.graph["queue_delay"] = 0.0  # the run fills in its skim
        if skims:
            fields = Graphs([item])
            for name in skims:  # for a clearer error than the host's
                fields.own_field(item._id, str(name))
            graph.set_skimming([str(name) for name in skims])
    return assignment


def from_tntp(network: Path, trips: Path, nodes: Path | None, settings: RunSettings) -> CapacityAssignment:
    data = read_tntp(network, trips)
    zones = np.arange(1, len(data.demand) + 1)
    if not (data.links[["a_node", "b_node"]] >= zones[-1]).any(axis=None):
        raise InputError(f"No link in {network.name} reaches zone {zones[-1]}. Connect it, or lower <NUMBER OF ZONES>.")
    graph = make_graph(data.links, zones, data.blocked)
    beside = network.with_name(network.name.replace("_net.", "_node."))
    if nodes or (beside != network and beside.is_file()):
        graph.lonlat_index = read_nodes(nodes or beside).set_axis(["lon", "lat"], axis=1)
    return configure([TrafficClass("car", graph, make_matrix(zones, {"trips": data.demand}))], settings, Path(), None)
