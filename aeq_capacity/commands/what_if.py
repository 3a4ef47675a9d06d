"""The settings that change a project's model for one run, and the baseline that the run is then set against."""

from dataclasses import replace

from aequilibrae import Project

from ..errors import InfeasibleDemandError, warn
from ..path_ncp import CapacityAssignment
from ..studies.baseline import solve_baseline, solve_without_limits
from ..studies.changes import require_own_solver
from ..studies.digest import Digest, of_run
from ..studies.variants import Variant, resolve
from ..studies.variants_file import links_or_file
from .assemble import has_limits
from .settings import RunSettings


def apply_changes(assignment: CapacityAssignment, project: Project, settings: RunSettings) -> None:
    if settings.close or settings.demand_factor != 1:
        folder, model = project.root_scenario.base_path, assignment._read_unchanged()
        require_own_solver(model)
        close = links_or_file([str(item) for item in settings.close], folder, "--close") if settings.close else None
        change = resolve(Variant("this run", settings.demand_factor, close), model)
        assignment._change = change, change.describe(model)
        print(f"Variant: {assignment._change[1]}.")


def usual_baseline(assignment: CapacityAssignment) -> Digest | None:
    """The model without the run's changes, or if it has none, without its limits."""
    try:
        if assignment._change:
            return of_run(solve_baseline(assignment._read_unchanged()), "the unchanged model")
        if has_limits(assignment):
            free = solve_without_limits(assignment._finished().run.model)
            return replace(of_run(free, "the run without limits"), was_chosen=False)
    except MemoryError:  # no reason to lose the run itself
        warn("There is too little memory to solve a baseline too, so the report has no comparison.")
    except InfeasibleDemandError:
        warn("The unchanged model's demand cannot fit, so the report has no comparison.")
    return None
