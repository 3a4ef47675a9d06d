"""Many variants of one model, as a table."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.solving import solve_model
from ..analysis.state import capture
from ..analysis.totals import SUMMARY, Totals
from ..errors import InfeasibleDemandError
from ..formats.state_file import State
from ..model.definition import Model
from .changes import require_own_solver
from .comparison import NOISE
from .executors import check_executor, outcomes
from .jobs import CANNOT_FIT, ERROR, Base, Outcome
from .variants import Variant, refuse_repeats, resolve_all


def table_of(found: list[Outcome]) -> pd.DataFrame:
    index = pd.Index([outcome.name for outcome in found], dtype="str", name="name")
    table = pd.DataFrame([outcome.totals.summary().to_numpy() for outcome in found], index, list(SUMMARY), float)
    for place, column in enumerate(("status", "message")):
        table.insert(place, column, pd.array([getattr(outcome, column) for outcome in found], "str"))
    return table


def solve_all(model: Model, warm: State | None, variants: Iterable[Variant], executor: Any) -> pd.DataFrame:
    """All input is checked first. The base is then solved from `warm`, and each variant from the base."""
    require_own_solver(model)
    changes = resolve_all(variants, model)
    refuse_repeats(changes)
    check_executor(executor)
    try:
        state = capture(solve_model(model, warm))
    except InfeasibleDemandError:  # a variant may fit all the same
        state = None
    found = {outcome.name: outcome for outcome in outcomes(Base(model, state), changes, executor)}
    return table_of([found[change.name] for change in changes])


def ranked(found: list[Outcome], base: Totals, model: Model) -> pd.DataFrame:
    """Worst first: by the shortfall that cannot fit, then by the trips cut off, then by `time_lost`. Errors last.

    `time_lost` is the change in vehicle time, in hours if the unit is known. It charges each further trip that is
    shed the cost at which it gave up, so that shedding is no saving. Where trips are cut off, it is empty.
    """
    table = table_of(found)

    def change(name: str) -> np.ndarray:
        return np.array([getattr(outcome.totals, name) for outcome in found], float) - getattr(base, name)

    for name in ("vehicle_km", "left_in_queues", "unserved"):
        table[f"{name}_change"] = change(name)
    charge = model.problem.max_cost if np.isfinite(model.problem.max_cost) else 0.0
    lost = (change("vehicle_time") + charge * change("shed")) * np.nan_to_num(base.hours_per_unit, nan=1.0)
    # Trips that never had a route grow with the demand, and are not the variant's doing.
    growth = 1 + (change("trips") + change("unserved")) / (base.trips + base.unserved or 1)
    cut_off = np.nan_to_num(change("unreachable") - (growth - 1) * base.unreachable)
    cut_off[cut_off <= NOISE * base.trips] = 0
    table.insert(2, "time_lost", np.where(cut_off > 0, np.nan, lost))
    group = np.select([table.status == CANNOT_FIT, table.status == ERROR], [0, 2], 1)
    shortfall = np.array([outcome.shortfall for outcome in found])
    table = table.iloc[np.lexsort((-np.nan_to_num(lost), -cut_off, -shortfall, group))]
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    return table
