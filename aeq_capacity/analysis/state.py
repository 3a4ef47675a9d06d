"""What a warm start remembers of a run: paths and delays, under the ids that survive changes to the model."""

import numpy as np
import pandas as pd

from ..errors import InputError
from ..formats.state_file import ClassState, State
from ..model.definition import Model
from ..solver.flows.paths import join, no_paths
from ..solver.flows.warm import Start
from ..solver.jit import Ints
from .run import Run


def capture(run: Run) -> State:
    model, delay, count = run.model, run.solution.delay, len(run.model.links)
    classes = {}
    for index, (demand, trips) in enumerate(zip(model.demands, model.problem.classes, strict=True)):
        paths = join([block.paths for block in run.solution.blocks if block.trip_class == index])
        np.minimum(paths.links, count, out=paths.links)
        classes[demand.name] = ClassState(demand.zones[trips.origin], demand.zones[trips.destination], paths)
    return State(
        model.links.link_id,
        model.links.direction,
        delay[:count],
        dict(zip(model.group_names, delay[count:].tolist(), strict=True)),
        classes,
    )


def _earlier_pairs(earlier: ClassState, zones: Ints, origin: Ints, destination: Ints) -> Ints:
    # Zones that are gone land in an extra row and column.
    number = np.full((len(zones) + 1, len(zones) + 1), -1)
    position = pd.Index(zones).get_indexer
    number[position(earlier.origin), position(earlier.destination)] = np.arange(len(earlier.origin))
    return number[origin, destination]


def start_from(state: State, model: Model) -> Start:
    """Match a state to a model by class names, zone ids, link ids and group names."""
    classes = state.classes
    if len(classes) == len(model.demands) == 1:
        classes = {model.demands[0].name: next(iter(classes.values()))}
    paths, earlier_pair = [], []
    for demand, trips in zip(model.demands, model.problem.classes, strict=True):
        earlier = classes.get(demand.name) or ClassState(np.zeros(0, int), np.zeros(0, int), no_paths(0))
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
    delay = np.r_[np.zeros(len(model.links)), [state.group_delay.get(name, 0.0) for name in model.group_names]]
    delay[link_now[link_now >= 0]] = state.link_delay[link_now >= 0]
    return Start(paths, earlier_pair, np.append(link_now, -1), delay)
