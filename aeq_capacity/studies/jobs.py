"""One variant, solved wherever its job lands. Nothing here touches a project or a file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..analysis.solving import solve_model
from ..analysis.totals import Totals, totals
from ..analysis.wording import counted, number
from ..errors import CapacityError, InfeasibleDemandError
from ..formats.state_file import State
from ..host.results import link_table
from ..model.definition import Model
from ..solver.equilibrium import Row
from .changes import NO_ROUTE, Change, changed
from .digest import study_record

OK, CANNOT_FIT, NOT_CONVERGED, ERROR = "ok", "cannot fit", "not converged", "error"


@dataclass(frozen=True, eq=False)
class Base:
    """What all the variants of a batch share."""

    model: Model
    state: State | None
    with_links: bool = False  # whether outcomes bring back what a saved result holds


@dataclass(frozen=True, eq=False)
class Outcome:
    name: str
    status: str
    message: str = ""
    totals: Totals = field(default_factory=Totals)
    links: pd.DataFrame | None = None
    study: dict[str, Any] | None = None
    shortfall: float = 0.0  # if it cannot fit: the PCE that the blocking cut has no room for


def failure(change: Change, error: BaseException) -> Outcome:
    text = str(error) if isinstance(error, CapacityError) else f"{type(error).__name__}: {error}"
    return Outcome(change.name, ERROR, " ".join(text.split()))


def solve_change(base: Base, change: Change, on_round: Callable[[Row], None] = lambda row: None) -> Outcome:
    notes: list[str] = []
    try:
        model, notes = changed(base.model, change)
        run = solve_model(model, base.state, on_round)
        sums, history = totals(run), run.solution.history
        saved = (link_table(run), study_record(run)) if base.with_links else (None, None)
    except InfeasibleDemandError as error:
        cut = error.feasibility
        # The headline's general causes of a missing route would mislead where the closure is the cause.
        message = " ".join(notes if any(note.endswith(NO_ROUTE) for note in notes) else [*notes, cut.headline()])
        return Outcome(change.name, CANNOT_FIT, message, shortfall=float(cut.cut_demand - cut.cut_room))
    except Exception as error:  # one variant's failure must not end the batch
        return failure(change, error)
    if sums.shed:
        notes.append(f"{number(sums.shed)} trips are shed.")
    if not run.solution.converged:
        notes.insert(
            0, f"It stopped after {counted(len(history), 'iteration')}, at a gap of {history[-1]['rgap']:.1e}."
        )
    return Outcome(change.name, OK if run.solution.converged else NOT_CONVERGED, " ".join(notes), sums, *saved)
