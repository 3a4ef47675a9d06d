"""Solves an assignment, prints what it found, and saves it."""

import warnings
from itertools import count
from pathlib import Path
from typing import Any

from aequilibrae import Project

from ..analysis.bottlenecks import summary_text
from ..analysis.checks import Check, remedy_for_stopping_short
from ..analysis.refusal import message
from ..analysis.wording import number
from ..errors import CapacityError, ConvergenceWarning, InfeasibleDemandError, InputError, SetupError, as_command, warn
from ..formats.sheets import write_csv
from ..host import database, matrices
from ..host.names import refuse_file_name
from ..path_ncp import CapacityAssignment
from ..studies.baseline import read_baseline
from ..studies.digest import Digest
from .assemble import from_project, has_limits
from .settings import FUNCTION, RunSettings
from .stored import as_typed
from .what_if import apply_changes, usual_baseline


class NotConvergedError(CapacityError):
    """Raised after saving, so that a run which stopped short also fails the command that started it."""


def summarise(assignment: CapacityAssignment) -> None:
    print(f"\n{assignment.check()}\n")
    if table := summary_text(assignment._finished().run):
        print(f"{table}\n")


def announce(assignment: CapacityAssignment) -> None:
    info = assignment.info()
    parameters = ", ".join(f"{name}={value}" for name, value in info["VDF parameters"].items())
    print(
        f"Time: {info['Time field']}. Capacity: {info['Capacity field']}. VDF: {info['VDF function']} ({parameters})."
    )
    if period := info["Period"]:
        print(
            f"Period: {period['length']:g} {period['unit']}. The demand and the limits are taken to be for all of it."
        )
    if turns := info["Turn restrictions"]:
        print(f"Turn restrictions: {turns.get('table', 'none')}. U-turns are {turns['U-turns']}.")
    if not has_limits(assignment):
        print("No limits were given, so none are held. Name them with --limits or --signals.")


def execute(assignment: CapacityAssignment, report: Path) -> None:
    """Demand that cannot fit gets a report of why."""
    report.parent.mkdir(parents=True, exist_ok=True)
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the check says so below
            assignment.execute()
    except InfeasibleDemandError as error:
        error.args = (message(error, as_flags=True),)
        assignment.save_report(report)
        print(f"Report: {report}")
        raise


def solve_and_report(
    assignment: CapacityAssignment, report: Path, compare: bool, baseline: Digest | None = None
) -> Digest | None:
    """Returns the baseline that the report has."""
    announce(assignment)
    execute(assignment, report)
    summarise(assignment)
    if compare and baseline is None:
        baseline = usual_baseline(assignment)
    if baseline and baseline.was_chosen:
        print(f"{assignment.compare(baseline)}\n")
    else:
        sums = (
            f"{number(value)} {name.replace('_', ' ')}"
            for name, value in assignment.summary().dropna().items()
            if value
        )
        print(f"Totals: {', '.join(sums) or 'no trips'}")
    assignment.save_report(report, baseline)
    print(f"Report: {report}")
    return baseline


def require_convergence(assignment: CapacityAssignment) -> Check:
    if not (check := assignment.check()).ok:
        raise NotConvergedError(
            f"The run did not converge: {'; '.join(check.faults)}. Its results are saved, but should not be relied on. "
            + remedy_for_stopping_short(assignment._finished().run)
        )
    return check


def _free_name(project: Project, name: str | None, classes: list[str], has_turns: bool) -> str:
    """Refuse a taken name before the run, not after it. The default name gets a number instead."""
    for attempt in count(1):
        candidate = name if name is not None else FUNCTION + f"_{attempt}" * (attempt > 1)
        try:
            with database.transaction(project) as connection:
                database.refuse_name(connection, candidate)
                if has_turns:
                    database.refuse_name(connection, f"{candidate}_turns")
                refuse_file_name(candidate, "html")
                for traffic_class in classes:
                    matrices.refuse_name(connection, project, f"{candidate}_{traffic_class}", "omx")
            return candidate
        except InputError:
            if name is not None or attempt > 10_000:
                raise
    raise AssertionError


def run_project(project: Project | None = None, **settings: Any) -> Check:
    """Solve the project's active scenario, and save results, skims and the report in it.

    The settings are those of `capacity_assignment` in `parameters.yml`. Raises `CapacityError` unless it converges.
    """
    project = database.open_project(project)
    with as_command():
        return solve_in_project(project, RunSettings.read(as_typed(project, settings)))


def solve_in_project(project: Project, chosen: RunSettings) -> Check:
    assignment = from_project(project, chosen)
    has_turns = assignment._all_additions().names_turns
    name = _free_name(project, chosen.name, [item._id for item in assignment.classes], has_turns)
    reports = Path(project.project_base_path) / "reports"
    baseline = None
    if chosen.baseline is not None:
        baseline = read_baseline(chosen.baseline, assignment._read_model(), project)
    apply_changes(assignment, project, chosen)
    baseline = solve_and_report(assignment, reports / f"{name}.html", chosen.compare, baseline)
    assignment.save_results(name)
    print(f"Results: table '{name}' in {Path(project.project_base_path) / 'results_database.sqlite'}")
    if assignment._finished().run.model.junctions:
        print(f"Turn flows: table '{name}_turns'")
    write_csv(assignment.bottlenecks(), reports / f"{name}_bottlenecks.csv")
    if assignment.classes[0].graph.skim_fields:
        assignment.save_skims(name, "all")
        print(f"Skims: {', '.join(f'{name}_{item._id}.omx' for item in assignment.classes)} in {project.matrices.fldr}")
    try:  # last, since a file that is open in QGIS cannot be replaced on Windows
        assignment.save_layers(reports / f"{name}.gpkg", baseline)
        print(f"Layers: {reports / f'{name}.gpkg'}")
    except SetupError:
        warn("The project's nodes have no coordinates, so no GIS layers are saved.")
    return require_convergence(assignment)


def solve_to_folder(assignment: CapacityAssignment, folder: Path, compare: bool) -> None:
    """For networks whose links are all one-way."""
    try:
        solve_and_report(assignment, folder / "report.html", compare)
    except InfeasibleDemandError:
        if (folder / "links.csv").exists():
            print(f"Note: {folder / 'links.csv'} is from an earlier run.")
        raise
    columns = {
        "PCE_AB": "flow",
        "Limit_AB": "limit",
        "Queue_Delay_AB": "queue_delay",
        "Saturation_AB": "saturation",
        "Excess_AB": "excess",
        "Congested_Time_AB": "time",
        "Queue_AB": "queue",
        "Demand_AB": "demand",
    }
    results = assignment.results().filter(list(columns)).rename(columns=columns)
    ends = assignment.classes[0].graph.network.set_index("link_id")[["a_node", "b_node"]]
    write_csv(ends.join(results).reset_index(), folder / "links.csv")
    print(f"Results: {folder / 'links.csv'}")
    if assignment._finished().run.model.junctions:
        write_csv(assignment.turn_flows(), folder / "turn_flows.csv")
        print(f"Turn flows: {folder / 'turn_flows.csv'}")
    elif (folder / "turn_flows.csv").exists():
        print(f"Note: {folder / 'turn_flows.csv'} is from an earlier run.")
    require_convergence(assignment)
