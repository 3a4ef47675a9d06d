"""Solves an assignment, prints what it found, and saves it."""

import warnings
from itertools import count
from pathlib import Path
from typing import Any

from aequilibrae import Project

from ..analysis.bottlenecks import summary_text
from ..analysis.checks import Check, remedy_for_stopping_short
from ..analysis.refusal import message
from ..errors import CapacityError, ConvergenceWarning, InfeasibleDemandError, InputError, as_command, warn
from ..formats.sheets import write_csv
from ..host import database, matrices
from ..host.names import refuse_file_name
from ..host.results import link_table
from ..path_ncp import CapacityAssignment
from ..studies.baseline import solve_without_limits
from .assemble import from_project
from .settings import FUNCTION, RunSettings
from .stored import as_typed


class NotConvergedError(CapacityError):
    """Raised after saving, so that a run which stopped short also fails the command that started it."""


def summarise(assignment: CapacityAssignment) -> None:
    print(f"\n{assignment.check()}\n")
    if table := summary_text(assignment._finished().run):
        print(f"{table}\n")


def solve_and_report(assignment: CapacityAssignment, report: Path, compare: bool) -> None:
    """Demand that cannot fit gets its report too."""
    info = assignment.info()
    parameters = ", ".join(f"{name}={value}" for name, value in info["VDF parameters"].items())
    print(
        f"Time: {info['Time field']}. Capacity: {info['Capacity field']}. VDF: {info['VDF function']} ({parameters})."
    )
    if period := info["Period"]:
        print(
            f"Period: {period['length']:g} {period['unit']}. The demand and the limits are taken to be for all of it."
        )
    if not info["Limits"]:
        print("No limits were given, so none are held. Name them with --limits or --signals.")
    report.parent.mkdir(parents=True, exist_ok=True)
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the check says so below
            assignment.execute()
    except InfeasibleDemandError as error:
        error.args = (message(error, as_flags=True),)
        assignment.save_report(report)
        print(f"Report: {report}")
        raise
    summarise(assignment)
    baseline = None
    if compare and info["Limits"]:
        try:
            baseline = link_table(solve_without_limits(assignment._finished().run.model))
        except MemoryError:  # no reason to lose the run itself
            warn("There is too little memory to solve without limits too, so the report has no comparison.")
    assignment.save_report(report, baseline)
    print(f"Report: {report}")


def require_convergence(assignment: CapacityAssignment) -> Check:
    if not (check := assignment.check()).ok:
        raise NotConvergedError(
            f"The run did not converge: {'; '.join(check.faults)}. Its results are saved, but should not be relied on. "
            + remedy_for_stopping_short(assignment._finished().run)
        )
    return check


def _free_name(project: Project, name: str | None, classes: list[str]) -> str:
    """Refuse a taken name before the run, not after it. The default name gets a number instead."""
    for number in count(1):
        candidate = name if name is not None else FUNCTION + f"_{number}" * (number > 1)
        try:
            with database.transaction(project) as connection:
                database.refuse_name(connection, candidate)
                refuse_file_name(candidate, "html")
                for traffic_class in classes:
                    matrices.refuse_name(connection, project, f"{candidate}_{traffic_class}", "omx")
            return candidate
        except InputError:
            if name is not None or number > 10_000:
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
    name = _free_name(project, chosen.name, [item._id for item in assignment.classes])
    reports = Path(project.project_base_path) / "reports"
    solve_and_report(assignment, reports / f"{name}.html", chosen.compare)
    assignment.save_results(name)
    print(f"Results: table '{name}' in {Path(project.project_base_path) / 'results_database.sqlite'}")
    write_csv(assignment.bottlenecks(), reports / f"{name}_bottlenecks.csv")
    if assignment.classes[0].graph.skim_fields:
        assignment.save_skims(name, "all")
        print(f"Skims: {', '.join(f'{name}_{item._id}.omx' for item in assignment.classes)} in {project.matrices.fldr}")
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
    require_convergence(assignment)
