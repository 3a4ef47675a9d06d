"""AequilibraE's output calls, answered from a finished run."""

from datetime import datetime
from typing import Any
from uuid import uuid4

import pandas as pd
from aequilibrae import Project

from ..errors import SetupError, warn
from ..model import Run
from . import database, results
from .setup import AssignmentSetup


class AssignmentOutputs(AssignmentSetup):
    """Outputs describe the last `execute()`, whatever has been set since."""

    procedure_id: str
    procedure_date: str
    assignment: Any

    def __init__(self, project: Project | None = None) -> None:
        super().__init__(project)
        self._run: Run | None
        self._run_info: dict[str, Any]
        self._declare(_run=None, _run_info={})

    def _finished(self) -> Run:
        if self._run is None:
            raise SetupError("There are no results yet. Call execute() first, and let it finish.")
        return self._run

    def _begin(self) -> None:
        """Forget the last run, so that a failure cannot leave its results looking current."""
        if self._run is not None:
            results.clear_classes(self.classes)
            self.procedure_id, self.procedure_date = uuid4().hex, str(datetime.today())
        self._run = self.assignment = None

    def _publish(self, run: Run) -> None:
        """Put a run where AequilibraE's own solver leaves its results."""
        results.fill_classes(run, self.classes)
        self._declare(congested_time=run.congested_time, total_flow=run.flow)
        self.assignment = results.SolverView(self, run)

    def _accept(self, run: Run) -> None:
        self._run_info = self.info()
        self._run = run

    def _record(self, procedure: str, description: str) -> database.Record:
        return database.Record(procedure, self.procedure_id, self.procedure_date, description)

    def _destination(self, project: Project | None) -> Project:
        """As in AequilibraE, results go to the scenario that is active now."""
        self._finished()
        target = database.open_project(project, self.project)
        solved_in = self._run_info["Scenario"]
        if target is self.project and solved_in != target.scenario.name:
            warn(
                f"These results were computed in scenario '{solved_in}', but are being saved in the active one, "
                f"'{target.scenario.name}'. Call project.use_scenario('{solved_in}') first to keep them together."
            )
        return target

    def results(self) -> pd.DataFrame:
        """AequilibraE's link results, plus each direction's limit, queue delay, saturation and excess."""
        return results.link_table(self._finished())

    def report(self) -> pd.DataFrame:
        """One row an iteration."""
        return pd.DataFrame(self._finished().solution.history)

    def info(self) -> dict[str, Any]:
        """The present settings: AequilibraE's keys, and more."""
        solver = self.assignment
        self.assignment = self  # the host reads `max_iter` and `rgap_target` from its solver, even before a run
        try:
            info: dict[str, Any] = super().info()
        finally:
            self.assignment = solver
        return info | {
            "VDF function": self.vdf.function.lower(),
            "VDF parameters": self._vdf_given,
            "Time field": self.time_field,
            "Capacity field": self.capacity_field,
            "Preloads": list(self._preload_tables),
            "Scenario": self.project.scenario.name if self.project else None,
        }

    def _save_tables(self, project: Project | None, tables: list[database.Table]) -> None:
        target = self._destination(project)
        with database.transaction(target) as connection:
            for table in tables:
                database.write_table(connection, target, table)
        target.results.reload()
