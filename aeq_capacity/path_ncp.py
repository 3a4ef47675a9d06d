"""`CapacityAssignment`: the front that wires the host, the solver and the results together."""

from dataclasses import asdict
from typing import Any

import pandas as pd
from aequilibrae import Project

from . import checks, trips
from .checks import Check
from .errors import ConvergenceWarning, InputError, warn
from .feasibility import refuse_if_blocked
from .host import database
from .host.graphs import Graphs
from .host.outputs import AssignmentOutputs
from .host.reader import link_limits, read_model
from .limits import LinkLimits
from .model import Model, Run
from .progress import compile_notice, progress_bar
from .solver.equilibrium import solve
from .solver.method import Settings
from .solver.multipliers import DynamicPenalty


class CapacityAssignment(AssignmentOutputs):
    """A `TrafficAssignment` in which chosen links stay within hard limits.

    Set it up as you would AequilibraE's, in any order, then call `set_limits` and `execute`.
    """

    algorithm: str

    def __init__(self, project: Project | None = None) -> None:
        super().__init__(project)
        self._limits: LinkLimits | None
        self._declare(_limits=None, algorithm="dpf")

    def set_limits(self, limits: str | pd.DataFrame | None, factor: float = 1.0) -> None:
        """Limit the flow on links, in PCE per assignment period, replacing any earlier limits.

        `limits` is a graph field's name, or a table of `link_id`, `limit` and perhaps `direction`. Each limit is
        multiplied by `factor`. An empty or infinite limit is none, and 0 closes the link.
        """
        given = None if limits is None else LinkLimits.read(limits, factor)
        if self.classes:
            link_limits(given, Graphs(self.classes))
        self._limits = given

    def set_algorithm(self, algorithm: str) -> None:
        if algorithm != "dpf":
            raise InputError(f"There is no algorithm named {algorithm!r}. Write set_algorithm('dpf').")

    def execute(self, log_specification: bool = True) -> None:
        """Find the equilibrium. Warns with `ConvergenceWarning` if it stops short."""
        self._begin()
        with compile_notice():
            model, settings = self._read_model(), self._read_settings()
            if log_specification:
                self.log_specification()
            refuse_if_blocked(model)
            with model.router, progress_bar(settings.gap) as show:
                solution = solve(model.problem, model.router, settings, DynamicPenalty, show)
            run = Run(model, solution, settings.gap, trips.core_flows(model, solution.blocks, solution.class_flow))
            self._publish(run)
            self._accept(run)
        last = solution.history[-1]
        self.logger.info(f"{self.algorithm} assignment finished: {last['iteration']} iterations, gap {last['rgap']}")
        if not solution.converged:
            warn(
                f"The assignment stopped after {last['iteration']} iterations, short of equilibrium: "
                f"{'; '.join(self.check().faults)}. Raise max_iter, or loosen rgap_target.",
                ConvergenceWarning,
            )

    def check(self) -> Check:
        """Recompute the conditions of equilibrium from the link flows and delays. Print it, or read `.ok`."""
        return checks.check(self._finished())

    def bottlenecks(self) -> pd.DataFrame:
        """The limits that bind or are exceeded, worst first by the vehicle time lost in their queues."""
        return checks.bottlenecks(self._finished())

    def paths(self) -> pd.DataFrame:
        """Every used path: its flow in vehicles, its cost, and its links as `link_id * direction` in travel order."""
        run = self._finished()
        return pd.concat([trips.path_table(run, index) for index in range(len(run.core_flow))], ignore_index=True)

    def info(self) -> dict[str, Any]:
        """The present settings: AequilibraE's keys, and more."""
        return super().info() | {"Limits": self._limits.describe() if self._limits else None}

    def save_results(self, table_name: str, keep_zero_flows: bool = True, project: Project | None = None) -> None:
        """Save `results()` in the project's results database, with the settings and the check in its record."""
        table, check = self.results(), self.check()
        report = {
            "convergence": self.report().to_dict("list"),
            "setup": self._run_info,
            "check": {"ok": check.ok, **asdict(check)},
        }
        record = self._record("traffic assignment", self.description)
        rows = table if keep_zero_flows else table[table.PCE_tot > 0]
        self._save_tables(project, [database.Table(table_name, rows, record, report)])

    def _read_model(self) -> Model:
        graphs, vdf, preload = self._read_supply()
        return read_model(self.classes, graphs, vdf, preload, self._limits, self.cores)

    def _read_settings(self) -> Settings:
        if not self.rgap_target >= 0:
            raise InputError(f"rgap_target is {self.rgap_target}. Give a small positive number, such as 1e-4.")
        if self.max_iter < 1:
            raise InputError(f"max_iter is {self.max_iter}. Allow at least one iteration.")
        return Settings(self.rgap_target, self.max_iter, self.steps_below_needed_to_terminate)
