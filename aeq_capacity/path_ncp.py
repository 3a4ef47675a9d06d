"""`CapacityAssignment`: the front that wires the host, the solver and the results together."""

import os
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd
from aequilibrae import Project
from aequilibrae.paths import TrafficAssignment

from .analysis import checks, state, trips
from .analysis.bottlenecks import bottlenecks
from .analysis.checks import Check
from .analysis.feasibility import Feasibility, assess
from .analysis.movements import turn_flows
from .analysis.run import Run
from .analysis.solving import solve_model
from .analysis.totals import totals
from .errors import AlgorithmError, InfeasibleDemandError, InputError, SetupError, WrongTypeError, remedy_for, warn
from .formats.state_file import State, read_state, write_state
from .formats.tables import TableSource
from .host import database
from .host.geometry import read_geometry
from .host.graphs import Graphs
from .host.matrices import MatrixFile
from .host.outputs import AssignmentOutputs
from .host.progress import compile_notice, progress
from .host.reader import read_model
from .host.select_link import selections
from .host.stock import STOCK_ALGORITHMS, run_stock
from .host.turns import with_project_turns
from .model.additions import Additions
from .model.algorithms import METHODS, Algorithm
from .model.definition import Model
from .model.interactions import InteractionTable
from .model.limits import GroupLimit, LinkLimits
from .model.policies import Period, read_policy
from .model.signals import SignalTable
from .model.turns import TurnLimits, TurnRestrictions
from .report.scene import Scene, refusal_scene, run_scene
from .solver.methods.method import Settings
from .studies.baseline import of_other_run, read_baseline
from .studies.batch import solve_all
from .studies.changes import Change, changed
from .studies.comparison import Comparison, compare
from .studies.digest import STUDY, Digest, of_run, study_record
from .studies.variants import Variant

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Baseline: TypeAlias = TrafficAssignment | pd.DataFrame | str | Digest


class CapacityAssignment(AssignmentOutputs):
    """A `TrafficAssignment` in which chosen links stay within hard limits.

    Set it up as you would AequilibraE's, in any order, then call `set_limits` and `execute`.
    """

    all_algorithms = [*METHODS, *STOCK_ALGORITHMS]  # noqa: RUF012
    algorithm: str

    def __init__(self, project: Project | None = None) -> None:
        super().__init__(project)
        self._additions: Additions
        self._options: dict[str, float]
        self._refusal: tuple[Model, Feasibility, dict[str, Any]] | None
        self._warm: State | None
        self._last_good: Run | None  # outlives a failed run, for warm starts alone
        self._change: tuple[Change, str] | None  # what a command's flags change, and that in words
        self._declare(_change=None, _additions=Additions(), _options={}, _warm=None, _last_good=None, _refusal=None)
        self.set_algorithm("dpf")

    def set_limits(self, limits: TableSource | None, factor: float = 1.0) -> None:
        """Limit the flow on links, in PCE per assignment period, replacing any earlier limits.

        `limits` is a graph field's name, or a table or CSV or xlsx file of `link_id`, `limit` and perhaps `direction`.
        Each limit is multiplied by `factor`. An empty or infinite limit is none, and 0 closes the link.
        """
        self._add(limits=None if limits is None else LinkLimits.read(limits, factor))

    def add_group_limit(self, name: str, links: TableSource, limit: float) -> None:
        """Limit a weighted sum of flows: a junction, a cordon or a screenline.

        `links` has `link_id` and perhaps `direction`, or a turn's three nodes, and perhaps `weight`.
        A member gets its weight times the group's delay.
        """
        groups = self._additions.groups
        if name in (group.name for group in groups):
            raise InputError(f"There is already a group named '{name}'. Choose another name.")
        self._add(groups=(*groups, GroupLimit.read(name, links, limit)))

    def set_turn_restrictions(self, table: TableSource | None, allow_uturns: bool = False) -> None:
        """Ban or penalise turns, replacing any earlier restrictions, and the project's own `turn_restrictions`.

        The columns are `from_node`, `via_node`, `to_node`, `penalty` and perhaps `modes`. An empty or infinite penalty
        is a ban. U-turns are barred at every node, unless they are allowed or have a penalty here.
        """
        self._add(restrictions=TurnRestrictions.read(table, allow_uturns))

    def set_turn_limits(self, table: TableSource | None, factor: float = 1.0) -> None:
        """Limit the flow on turns, from `from_node`, `via_node`, `to_node` and `limit`, replacing any earlier ones."""
        self._add(turn_limits=None if table is None else TurnLimits.read(table, factor))

    def set_signals(self, table: TableSource | None, factor: float = 1.0) -> None:
        """Give approaches or turns the limit and the uniform delay of a signal, replacing any earlier signals.

        The columns are those of `signal_limits`, in seconds, and a row with a `via_node` is a turn. `factor`
        multiplies the limits, and the lower of two limits holds. It needs `set_period`, for the unit of time.
        """
        self._add(signals=None if table is None else SignalTable.read(table, factor))

    def set_interactions(self, table: TableSource | None) -> None:
        """Have a link's VDF see its own flow plus `weight` times another's, replacing any earlier interactions.

        The columns are `link_id`, `direction`, `other_link_id`, `other_direction` and `weight`.
        """
        self._add(interactions=None if table is None else InteractionTable.read(table))

    def set_period(self, length: float, unit: str = "minutes") -> None:
        """Give the time that the demand and the limits are for, in the unit of the time field, and name that unit.

        The unit is "seconds", "minutes" or "hours".
        """
        self._add(period=Period.read(length, unit))

    def set_overflow(self, policy: str, max_delay: float | None = None, max_cost: float | None = None) -> None:
        """Say what happens to demand that cannot fit. Both values are in the units of the time field.

        - "raise" (the default): `execute` raises `InfeasibleDemandError`.
        - "queue": a link lets out its limit, and the rest is left in its queue. It needs `set_period`.
        - "exceed": no queue delay passes `max_delay`, and limits that reach it may be exceeded.
        - "unserved": limits hold, and a pair sheds trips rather than pay more than `max_cost`.
        """
        self._add(overflow=read_policy(policy, max_delay=max_delay, max_cost=max_cost))

    def set_algorithm(self, algorithm: str, **options: float) -> None:
        """Choose "dpf" (the default), "dpf-basic" (with options `rho` and `eps`), "alm" or "ipf".

        AequilibraE's own names run its own solver, which cannot hold limits.
        """
        try:
            chosen = Algorithm.read(algorithm, options, STOCK_ALGORITHMS)
        except InputError as error:
            raise AlgorithmError(*error.args) from None
        self.algorithm, self._options = chosen.name, chosen.options

    def warm_start(self, source: "CapacityAssignment | str | os.PathLike[str] | None") -> None:
        """Start later runs from a solved assignment, or a file from `save_state`. None goes back to cold starts."""
        if isinstance(source, CapacityAssignment):
            self._warm = source._last_state()
        elif source is None or isinstance(source, str | os.PathLike):
            self._warm = None if source is None else read_state(source)
        else:
            raise WrongTypeError(
                f"warm_start() takes a CapacityAssignment or a file's path, not {type(source).__name__}."
            )

    def execute(self, log_specification: bool = True) -> None:
        """Find the equilibrium.

        Raises `InfeasibleDemandError` if the demand cannot fit, and warns with `ConvergenceWarning` if it stops short.
        """
        self._begin()
        self._refusal = None
        with compile_notice():
            model = self._read_model()
            algorithm = model.algorithm
            selected = [selections(item, model.links) for item in self.classes]
            self._config |= {
                "Algorithm": algorithm.name,
                "Maximum iterations": self.max_iter,
                "Target RGAP": model.settings.gap,
            }
            if log_specification:
                self.log_specification()
            run = run_stock(self, model) if algorithm.is_stock else self._solve(model)
            self._last_good = run if run.has_paths else None
            self._publish(run, selected)
            trips.warn_of_unreachable(model)
            checks.warn_of_closed_in_use(run)
            checks.warn_of_most_left_in_queues(run)
            if algorithm.is_stock:
                checks.warn_of_stock_faults(run, algorithm.name)
            elif not run.solution.converged:
                checks.warn_of_stopping_short(run)

    def feasibility(self) -> Feasibility:
        """Whether the demand fits, the tightest cut, and the largest uniform multiple. It needs no `execute`."""
        with compile_notice():
            model = self._read_model()
            trips.warn_of_unreachable(model)
            with model.router:
                return assess(model)

    def check(self) -> Check:
        """Recompute the conditions of equilibrium from the flows and delays. Print it, or read `.ok`."""
        return checks.check(self._finished().run)

    def bottlenecks(self) -> pd.DataFrame:
        """The limits that bind or are exceeded, by place: worst first by the vehicle time lost in its queues."""
        return bottlenecks(self._finished().run)

    def paths(self) -> pd.DataFrame:
        """Every used path: its flow in vehicles, its cost, and its links as `link_id * direction` in travel order."""
        run = self._run_with_paths()
        return trips.path_table(run, range(len(run.model.demands)))

    def turn_flows(self, nodes: Iterable[int] | int | None = None) -> pd.DataFrame:
        """Each turn at these nodes, or at all: its `flow` in PCE, `limit`, `queue_delay`, and each class's vehicles."""
        return turn_flows(self._run_with_paths(), nodes)

    def unserved(self) -> pd.DataFrame:
        """The trips that are on no path, each with its reason."""
        return trips.unserved_table(self._finished().run)

    def summary(self) -> pd.Series:
        """`trips`, `vehicle_hours`, `queue_hours`, `vehicle_km`, `left_in_queues` and `unserved`, in vehicles.

        Hours need `set_period`, and kilometres a project's `distance`. Without them those are NaN.
        """
        return totals(self._finished().run).summary()

    def compare(self, baseline: Baseline) -> Comparison:
        """What differs from an executed assignment, or a saved result's name: `.totals`, `.links` and `.zones`."""
        outputs = self._finished()
        if isinstance(baseline, CapacityAssignment) and (theirs := baseline._outputs):
            baseline = of_other_run(theirs.run, theirs.info["Time field"])
        elif not isinstance(baseline, Digest):
            baseline = read_baseline(baseline, outputs.run.model, self.project)
        return compare(of_run(outputs.run, "this run", outputs.info["Time field"]), baseline)

    def info(self) -> dict[str, Any]:
        """The present settings: AequilibraE's keys, and more."""
        return super().info() | {
            "Algorithm options": self._options,
            **self._all_additions().describe(),
            "Warm start": self._warm is not None,
            **({"Variant": self._change[1]} if self._change else {}),
        }

    def save_results(self, table_name: str, keep_zero_flows: bool = True, project: Project | None = None) -> None:
        """Save `results()` in the project's results database, with the settings and the check in its record.

        Group limits go into `<table_name>_groups`, and with turn data, `turn_flows()` into `<table_name>_turns`.
        All is saved, or nothing.
        """
        table, check = self.results(), self.check()
        report = {
            "convergence": self.report().to_dict("list"),
            "setup": self._finished().info,
            "check": {"ok": check.ok, **asdict(check)},
            STUDY: study_record(self._finished().run),
        }
        record = self._record("traffic assignment", self.description)
        rows = table if keep_zero_flows else table[table.PCE_tot > 0]
        tables = [database.Table(table_name, rows, record, report)]
        if check.groups:
            # Older projects refuse two records with one procedure id.
            record = self._record("traffic assignment groups", f"Group limits of {table_name}", "_groups")
            tables.append(database.Table(f"{table_name}_groups", pd.DataFrame(check.groups), record, {}))
        if self._finished().run.model.junctions:
            record, turns = (
                self._record("traffic assignment turns", f"Turn flows of {table_name}", "_turns"),
                self.turn_flows(),
            )
            tables.append(database.Table(f"{table_name}_turns", turns[keep_zero_flows | (turns.flow > 0)], record, {}))
        self._save(project, tables)

    def save_unserved(self, matrix_name: str, project: Project | None = None) -> None:
        """Save `unserved()` as a project matrix, with a core `<class>_<core>` for each core of the demand."""
        run, record = self._finished().run, self._record("Traffic Assignment", "Unserved trips")
        self._save(
            project, matrices=[MatrixFile(matrix_name, "omx", run.model.zones, trips.unserved_cores(run), record)]
        )

    def save_state(self, path: str | os.PathLike[str]) -> None:
        """Write the paths and delays to a file, for `warm_start`."""
        write_state(state.capture(self._run_with_paths()), path)

    def save_report(self, path: str | os.PathLike[str], baseline: Baseline | None = None) -> None:
        """Write one HTML file that works offline. After `InfeasibleDemandError`, it shows the blocking cut.

        Given a `baseline`, as for `compare`, it opens with what changed.
        """
        from .report.page import write_report

        info = self._refusal[2] if self._refusal else self._finished().info
        write_report(self._scene(baseline), info, self.procedure_date, path)

    def save_layers(self, path: str | os.PathLike[str], baseline: Baseline | None = None) -> None:
        """Write a GeoPackage of links, bottlenecks, zones, turns and any change from a `baseline`, styled for QGIS."""
        from .report.layers import write_layers

        run = self._finished().run
        write_layers(self._scene(baseline), run, path)

    def figures(self, baseline: Baseline | None = None) -> dict[str, "Figure"]:
        """The report's plots as Matplotlib figures: "convergence", "map", and with a `baseline`, "change"."""
        from .report.plots import figures

        return figures(self._scene(baseline))

    def _scene(self, baseline: Baseline | None) -> Scene:
        if self._refusal:
            model, feasibility, _ = self._refusal
            return refusal_scene(model, read_geometry(model, self.classes, self.project), feasibility)
        outputs = self._finished()
        comparison = None if baseline is None else self.compare(baseline)
        return run_scene(outputs.run, read_geometry(outputs.run.model, outputs.classes, self.project), comparison)

    def _add(self, **changes: Any) -> None:
        """Check the change against the graphs, if there are any yet, before keeping it."""
        if self.classes:
            graphs = Graphs(self.classes)
            Additions(**changes).resolve(graphs.links, graphs.limit_field, graphs.modes)
        self._additions = replace(self._additions, **changes)

    def _all_additions(self) -> Additions:
        return with_project_turns(self._additions, self.project, self.classes)

    def _run_with_paths(self) -> Run:
        if not (run := self._finished().run).has_paths:
            raise SetupError("AequilibraE's own solver keeps no paths. Call set_algorithm('dpf'), then execute().")
        return run

    def _last_state(self) -> State:
        """After a failed run, a feedback loop goes on from the run before, or from where the failed one started."""
        if self._outputs is not None or not self._was_started:
            return state.capture(self._run_with_paths())
        earlier = state.capture(self._last_good) if self._last_good else self._warm
        if earlier is None:
            raise SetupError(
                "The last run of that assignment failed, and none before it left a state to start from. "
                "Call warm_start() only after a run has finished."
            )
        warn("The last run of that assignment failed, so the warm start is from its last good state.")
        return earlier

    def _read_model(self) -> Model:
        if not self._change:
            return self._read_unchanged()
        model, notes = changed(self._read_unchanged(), self._change[0])
        for note in notes:
            warn(note)
        return model

    def _read_unchanged(self) -> Model:
        algorithm, settings = Algorithm.read(self.algorithm, self._options, STOCK_ALGORITHMS), self._read_settings()
        graphs, vdf, preload = self._read_supply()
        in_project = self.project is not None
        return read_model(
            self.classes, graphs, vdf, preload, self._all_additions(), algorithm, settings, self.cores, in_project
        )

    def _read_settings(self) -> Settings:
        if not self.rgap_target >= 0:
            name = remedy_for("rgap_target", "The gap")
            raise InputError(f"{name} is {self.rgap_target}. Give a small positive number, such as 1e-4.")
        if self.max_iter < 1:
            raise InputError(f"max_iter is {self.max_iter}. Allow at least one iteration.")
        return Settings(self.rgap_target, self.max_iter, max(self.steps_below_needed_to_terminate, 1))

    def _solve(self, model: Model) -> Run:
        with progress(model.settings.gap) as show:
            try:
                run = solve_model(model, self._warm, show)
            except InfeasibleDemandError as error:
                self._refusal = model, error.feasibility, self.info()
                raise
        last = run.solution.history[-1]
        self.logger.info(f"{self.algorithm} assignment finished: {last['iteration']} iterations, gap {last['rgap']}")
        return run


def solve_variants(assignment: CapacityAssignment, variants: Iterable[Variant], executor: Any = None) -> pd.DataFrame:
    """Solve variants of an assignment as it is now set up, each warm from it. The assignment is left as it is.

    There is a row for each, by name: `status` ("ok", "cannot fit", "not converged" or "error"), a `message`, and the
    `summary()`. `executor` is a `concurrent.futures` executor or a Dask client. With none, they are solved here.
    """
    if not isinstance(assignment, CapacityAssignment):
        raise WrongTypeError(f"solve_variants() takes a CapacityAssignment, not {type(assignment).__name__}.")
    with compile_notice():
        model, last = assignment._read_model(), assignment._last_good
        trips.warn_of_unreachable(model)
        return solve_all(model, state.capture(last) if last else assignment._warm, variants, executor)
