"""`CapacityAssignment`: the front that wires the host, the solver and the results together."""

import os
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from aequilibrae import Project

from . import algorithms, checks, state, trips
from .algorithms import Algorithm
from .checks import Check
from .errors import ConvergenceWarning, InputError, SetupError, warn
from .feasibility import refuse_if_blocked
from .formats.state_file import read_state, write_state
from .host import database
from .host.graphs import Graphs
from .host.outputs import AssignmentOutputs
from .host.reader import link_limits, read_model
from .host.select_link import selections
from .host.stock import run_stock
from .limits import LinkLimits
from .model import Model, Run
from .progress import compile_notice, progress_bar
from .solver.equilibrium import solve
from .solver.method import Settings


class CapacityAssignment(AssignmentOutputs):
    """A `TrafficAssignment` in which chosen links stay within hard limits.

    Set it up as you would AequilibraE's, in any order, then call `set_limits` and `execute`.
    """

    all_algorithms = algorithms.NAMES
    algorithm: str

    def __init__(self, project: Project | None = None) -> None:
        super().__init__(project)
        self._limits: LinkLimits | None
        self._options: dict[str, float]
        self._warm: state.State | None
        self._declare(_limits=None, _options={}, _warm=None)
        self.set_algorithm("dpf")

    def set_limits(self, limits: str | pd.DataFrame | None, factor: float = 1.0) -> None:
        """Limit the flow on links, in PCE per assignment period, replacing any earlier limits.

        `limits` is a graph field's name, or a table of `link_id`, `limit` and perhaps `direction`. Each limit is
        multiplied by `factor`. An empty or infinite limit is none, and 0 closes the link.
        """
        given = None if limits is None else LinkLimits.read(limits, factor)
        if self.classes:
            link_limits(given, Graphs(self.classes))
        self._limits = given

    def set_algorithm(self, algorithm: str, **options: float) -> None:
        """Choose "dpf", the default. AequilibraE's own names run its own solver, which cannot hold limits."""
        chosen = Algorithm.read(algorithm, options)
        self.algorithm, self._options = chosen.name, chosen.options

    def warm_start(self, source: "CapacityAssignment | str | os.PathLike[str] | None") -> None:
        """Start later runs from a solved assignment, or a file from `save_state`. None goes back to cold starts."""
        if isinstance(source, CapacityAssignment):
            self._warm = state.capture(source._run_with_paths())
        elif source is None or isinstance(source, str | os.PathLike):
            self._warm = None if source is None else read_state(source)
        else:
            raise InputError(f"warm_start() takes a CapacityAssignment or a file's path, not {type(source).__name__}.")

    def execute(self, log_specification: bool = True) -> None:
        """Find the equilibrium. Warns with `ConvergenceWarning` if it stops short."""
        self._begin()
        algorithm, settings = Algorithm.read(self.algorithm, self._options), self._read_settings()
        with compile_notice():
            model = self._read_model()
            selected = [selections(item, model.links) for item in self.classes]
            self._config |= {
                "Algorithm": algorithm.name,
                "Maximum iterations": self.max_iter,
                "Target RGAP": settings.gap,
            }
            if log_specification:
                self.log_specification()
            run = self._run_stock(model) if algorithm.is_stock else self._solve(model, algorithm, settings)
            self._publish(run, selected)
            trips.warn_of_unreachable(model)
            if algorithm.is_stock:
                checks.warn_of_stock_faults(run, algorithm.name)
            elif not run.solution.converged:
                warn(
                    f"The assignment stopped after {len(run.solution.history)} iterations, short of equilibrium: "
                    f"{'; '.join(self.check().faults)}. Raise max_iter, or loosen rgap_target.",
                    ConvergenceWarning,
                )

    def check(self) -> Check:
        """Recompute the conditions of equilibrium from the link flows and delays. Print it, or read `.ok`."""
        return checks.check(self._finished().run)

    def bottlenecks(self) -> pd.DataFrame:
        """The limits that bind or are exceeded, worst first by the vehicle time lost in their queues."""
        return checks.bottlenecks(self._finished().run)

    def paths(self) -> pd.DataFrame:
        """Every used path: its flow in vehicles, its cost, and its links as `link_id * direction` in travel order."""
        run = self._run_with_paths()
        return trips.path_table(run, range(len(run.model.demands)))

    def unserved(self) -> pd.DataFrame:
        """The trips that are on no path, each with its reason."""
        return trips.unserved_table(self._finished().run)

    def info(self) -> dict[str, Any]:
        """The present settings: AequilibraE's keys, and more."""
        return super().info() | {
            "Algorithm options": self._options,
            "Limits": self._limits.describe() if self._limits else None,
            "Warm start": self._warm is not None,
        }

    def save_results(self, table_name: str, keep_zero_flows: bool = True, project: Project | None = None) -> None:
        """Save `results()` in the project's results database, with the settings and the check in its record."""
        table, check = self.results(), self.check()
        report = {
            "convergence": self.report().to_dict("list"),
            "setup": self._finished().info,
            "check": {"ok": check.ok, **asdict(check)},
        }
        record = self._record("traffic assignment", self.description)
        rows = table if keep_zero_flows else table[table.PCE_tot > 0]
        self._save(project, [database.Table(table_name, rows, record, report)])

    def save_state(self, path: str | os.PathLike[str]) -> None:
        """Write the paths and delays to a file, for `warm_start`."""
        write_state(state.capture(self._run_with_paths()), path)

    def _run_with_paths(self) -> Run:
        if not (run := self._finished().run).has_paths:
            raise SetupError("AequilibraE's own solver keeps no paths. Call set_algorithm('dpf'), then execute().")
        return run

    def _read_model(self) -> Model:
        graphs, vdf, preload = self._read_supply()
        return read_model(self.classes, graphs, vdf, preload, self._limits, self.cores)

    def _read_settings(self) -> Settings:
        if not self.rgap_target >= 0:
            raise InputError(f"rgap_target is {self.rgap_target}. Give a small positive number, such as 1e-4.")
        if self.max_iter < 1:
            raise InputError(f"max_iter is {self.max_iter}. Allow at least one iteration.")
        return Settings(self.rgap_target, self.max_iter, max(self.steps_below_needed_to_terminate, 1))

    def _run_stock(self, model: Model) -> Run:
        if np.isfinite(model.problem.limit).any() or model.problem.interactions is not None:
            raise InputError(
                f"AequilibraE's '{self.algorithm}' cannot hold limits or link interactions. "
                "Write set_algorithm('dpf') instead, or remove the set_algorithm() line."
            )
        return run_stock(self, model)

    def _solve(self, model: Model, algorithm: Algorithm, settings: Settings) -> Run:
        refuse_if_blocked(model)
        start = state.start_from(self._warm, model) if self._warm else None
        with model.router, progress_bar(settings.gap) as show:
            solution = solve(model.problem, model.router, settings, algorithm.method, start, show)
        last = solution.history[-1]
        self.logger.info(f"{algorithm.name} assignment finished: {last['iteration']} iterations, gap {last['rgap']}")
        return Run(model, solution, settings.gap, trips.core_flows(model, solution.blocks, solution.class_flow))
