"""What a run adds up to, over the network and by origin. Preloads are not trips, so they are left out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..model.definition import Model
from ..solver.jit import Floats
from ..solver.routing.skims import skim
from .run import Run
from .trips import blocks_of, shed_trips

SUMMARY = ("trips", "vehicle_hours", "queue_hours", "vehicle_km", "left_in_queues", "unserved")


@dataclass(frozen=True)
class Totals:
    """In vehicles, and the time field's unit. NaN is unknown.

    Time and distance count the whole trip of every vehicle that sets out, even one that is left in a queue.
    """

    trips: float = np.nan
    vehicle_time: float = np.nan
    queue_time: float = np.nan
    vehicle_km: float = np.nan
    left_in_queues: float = np.nan
    shed: float = np.nan
    unreachable: float = np.nan
    hours_per_unit: float = np.nan

    @property
    def unserved(self) -> float:
        return self.shed + self.unreachable

    def summary(self) -> pd.Series:
        hours = (time * self.hours_per_unit for time in (self.vehicle_time, self.queue_time))
        return pd.Series([self.trips, *hours, self.vehicle_km, self.left_in_queues, self.unserved], SUMMARY, float)


def weighted_sum(vehicles: Floats, values: Floats) -> float:
    """A link that nobody uses may have an infinite time, or no length."""
    used = vehicles > 0
    return float((vehicles[used] * values[used]).sum())


def lengths(model: Model) -> Floats:
    """By link, in metres. A project measures every link, so one without a length has its ends at one point."""
    return np.full(len(model.links), np.nan) if model.metres is None else np.nan_to_num(model.metres)


def _left_in_queues(run: Run) -> float:
    """The vehicles that do not arrive within the period."""
    if not (queues := run.solution.queues):
        return 0.0
    log_share = np.log(np.maximum(queues.share, np.finfo(float).tiny))
    parts = (part for at in range(len(run.model.demands)) for part in blocks_of(run.model, run.solution.blocks, at))
    return sum(weighted_sum(part.vehicles.sum(axis=1), -np.expm1(part.sums(log_share))) for part in parts)


def totals(run: Run) -> Totals:
    model, vehicles = run.model, run.vehicles
    shed = sum(float(shed_trips(run, index).sum()) for index in range(len(model.demands)))
    penalties = sum(run.chosen[at] @ model.own_penalty(at) / each.pce for at, each in enumerate(model.demands))
    return Totals(
        trips=sum(float(demand.trips.sum()) for demand in model.demands) - shed,
        vehicle_time=weighted_sum(vehicles, run.congested_time) + float(penalties),
        queue_time=weighted_sum(vehicles, run.queue_delay),
        vehicle_km=weighted_sum(vehicles, model.padded(lengths(model))) / 1000,
        left_in_queues=_left_in_queues(run),
        shed=shed,
        unreachable=sum(float(demand.left_out["unreachable"][2].sum()) for demand in model.demands),
        hours_per_unit=model.period.hours_per_unit if model.period else np.nan,
    )


def _class_by_origin(run: Run, index: int) -> pd.DataFrame:
    demand, pairs, time = run.model.demands[index], run.model.problem.classes[index], run.class_time(index)
    zones = len(demand.zones)
    trips, spent, unserved = np.zeros((3, zones))
    if run.has_paths:
        for part in blocks_of(run.model, run.solution.blocks, index):
            vehicles = part.vehicles.sum(axis=1)
            going = (vehicles > 0) & ~part.shed
            trips += np.bincount(part.origin[going], vehicles[going], zones)
            spent += np.bincount(part.origin[going], vehicles[going] * part.sums(time)[going], zones)
            unserved += np.bincount(part.origin, vehicles * part.shed, zones)
    else:  # the least-cost routes stand in for the paths
        times = skim(run.model.router, index, time + pairs.fixed_cost, time[:, None])
        vehicles = demand.trips.sum(axis=1)
        trips += np.bincount(pairs.origin, vehicles, zones)
        spent += np.bincount(pairs.origin, vehicles * times[pairs.origin, pairs.destination, 0], zones)
    origin, _, lost = demand.left_out["unreachable"]
    unserved += np.bincount(pd.Index(demand.zones).get_indexer(origin), lost.sum(axis=1), zones)
    return pd.DataFrame({"trips": trips, "time": spent, "unserved": unserved}, pd.Index(demand.zones, name="origin"))


def by_origin(run: Run) -> pd.DataFrame:
    """Each zone's assigned trips, their mean time, and its trips that are shed or have no route."""
    sums = pd.concat(_class_by_origin(run, index) for index in range(len(run.model.demands))).groupby("origin").sum()
    return sums.assign(time=sums.time / sums.trips.where(sums.trips > 0))
