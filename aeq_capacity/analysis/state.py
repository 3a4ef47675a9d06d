"""What a warm start remembers of a run: paths and delays, under the ids that survive changes to the model."""

import numpy as np
import pandas as pd

from ..errors import InputError
from ..formats.state_file import ClassState, State
from ..model.definition import Model
from ..solver.flows.forest import bare_forest, joined
from ..solver.flows.warm import Start
from ..solver.jit import Floats, Ints
from .run import Run
from .turn_paths import with_turns, without_turns


def capture(run: Run) -> State:
    model, delay, count = run.model, run.solution.delay, len(run.model.links)
    classes = {}
    for index, (demand, trips) in enumerate(zip(model.demands, model.problem.classes, strict=True)):
        paths = joined([block.paths for block in run.solution.blocks if block.trip_class == index])
        if model.junctions:
            paths = without_turns(paths, count, model.problem.links)
        np.minimum(paths.link, count, out=paths.link)
        classes[demand.name] = ClassState(demand.zones[trips.origin], demand.zones[trips.destination], paths)
    delayed = np.flatnonzero(model.is_turn & (delay[: model.problem.links] > 0))
    return State(
        model.links.link_id,
        model.links.direction,
        delay[:count],
        dict(zip(model.group_names, delay[model.problem.links :].tolist(), strict=True)),
        classes,
        model.junctions.nodes(delayed) if model.junctions else np.zeros((0, 3), np.int64),
        delay[delayed],
    )


def _earlier_pairs(earlier: ClassState, zones: Ints, origin: Ints, destination: Ints) -> Ints:
    position = pd.Index(zones).get_indexer
    starts, ends = position(earlier.origin), position(earlier.destination)
    keys, wanted = (
        np.where((starts < 0) | (ends < 0), -1, starts * len(zones) + ends),
        origin * len(zones) + destination,
    )
    if not len(keys):
        return np.full(len(wanted), -1)
    order = np.argsort(keys, kind="stable")
    found = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def _delays(state: State, model: Model, link_now: Ints) -> Floats:
    delay = np.r_[np.zeros(model.problem.links), [state.group_delay.get(name, 0.0) for name in model.group_names]]
    delay[link_now[link_now >= 0]] = state.link_delay[link_now >= 0]
    if model.junctions:
        turns = model.junctions.link_of(state.turn_nodes)
        delay[turns[turns >= 0]] = state.turn_delay[turns >= 0]
    return delay


def start_from(state: State, model: Model) -> Start:
    """Match a state to a model by class names, zone ids, link ids, turns' nodes and group names."""
    classes = state.classes
    if len(classes) == len(model.demands) == 1:
        classes = {model.demands[0].name: next(iter(classes.values()))}
    paths, earlier_pair = [], []
    for demand, trips in zip(model.demands, model.problem.classes, strict=True):
        earlier = classes.get(demand.name) or ClassState(np.zeros(0, int), np.zeros(0, int), bare_forest(0))
        paths.append(earlier.paths)
        earlier_pair.append(_earlier_pairs(earlier, demand.zones, trips.origin, trips.destination))
    link_now = model.links.find(state.link_id, state.direction)
    zones = np.concatenate([demand.zones for demand in model.demands])
    known_zones = [np.isin(earlier.origin, zones).any() for earlier in classes.values() if len(earlier.origin)]
    for what, shared in (
        ("link", (link_now >= 0).any()),
        ("class name", any(demand.name in classes for demand in model.demands)),
        ("zone", any(known_zones) or not known_zones),
    ):
        if not shared:
            raise InputError(
                f"The warm start shares no {what} with this assignment, so it comes from another model. "
                "Give a state saved from this one, or call warm_start(None)."
            )
    delay = _delays(state, model, link_now)
    if model.junctions:
        both = zip(paths, model.problem.classes, strict=True)
        paths = [with_turns(earlier, link_now, trips.network, len(model.links)) for earlier, trips in both]
        link_now = np.append(np.arange(model.problem.links), -1)
    return Start(paths, earlier_pair, np.append(link_now, -1), delay)
