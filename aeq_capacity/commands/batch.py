"""`aeq-capacity batch`: solves a project's variants, saves each as it arrives, and ranks them."""

import sys
from collections import Counter
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from aequilibrae import Project

from ..analysis.state import capture
from ..analysis.totals import totals
from ..analysis.wording import counted
from ..errors import CapacityError, InputError
from ..formats.sheets import write_csv
from ..host.names import refuse_file_name
from ..host.results import link_table
from ..model.definition import Model
from ..report.ranking import write_ranking
from ..studies.batch import ranked
from ..studies.changes import Change, require_own_solver
from ..studies.comparison import signed
from ..studies.digest import study_record
from ..studies.executors import check_executor, connected, outcomes
from ..studies.jobs import ERROR, NOT_CONVERGED, OK, Base, Outcome
from ..studies.ledger import BASE, Ledger
from ..studies.variants import each_closed, refuse_repeats, resolve_all
from ..studies.variants_file import links_or_file, read_variants
from .assemble import from_project
from .running import NotConvergedError, announce, execute
from .settings import RunSettings
from .what_if import apply_changes

ROWS_SHOWN = 15


@dataclass(frozen=True)
class BatchFlags:
    variants: Path | None = None
    close_each: list[str] | None = None
    name: str | None = None  # a stored `name` is a single run's
    scheduler: str | None = None
    totals_only: bool = False


def _changes(flags: BatchFlags, model: Model) -> list[Change]:
    changes = resolve_all(read_variants(flags.variants), model) if flags.variants else []
    if flags.close_each:
        changes += each_closed(links_or_file(flags.close_each, Path(), "--close-each"), model)
    refuse_repeats(changes)
    for change in changes:
        if change.name.casefold() == BASE:
            raise InputError(
                f"A variant is named '{change.name}', which is the unchanged model's name. Choose another."
            )
        if '"' in change.name:
            raise InputError(f"The variant {change.name!r} cannot name a saved table. Leave out the double quotes.")
    return changes


def _print_ranking(table: pd.DataFrame, unit: str) -> None:
    columns = {"time_lost": unit, "vehicle_km_change": "km", "left_in_queues_change": "left in queues"}
    columns["unserved_change"] = "unserved"
    shown = table.head(ROWS_SHOWN)
    changes = shown[list(columns)].rename(columns=columns).round(6)
    changes = changes.loc[:, changes.fillna(0).any()].map(signed)
    print("\nChange from the base, worst first:")
    print(shown[["rank", "status"]].join(changes).reset_index().set_index("rank").reset_index().to_string(index=False))
    print(f"... and {len(table) - len(shown):,} more\n" if len(table) > len(shown) else "")


def _require_success(table: pd.DataFrame) -> None:
    """A variant that cannot fit is a finding, and no failure."""
    counts = Counter(table.status)
    if counts[ERROR]:
        first = table[table.status == ERROR].iloc[0]
        raise CapacityError(
            f"{counted(counts[ERROR], 'variant')} failed, such as '{first.name}': {first.message} "
            "The others are saved. Run the same command to try these again."
        )
    if counts[NOT_CONVERGED]:
        raise NotConvergedError(
            f"{counted(counts[NOT_CONVERGED], 'variant')} did not converge, and should not be relied on. Start a new "
            "batch with --name, and allow more iterations (--max-iter) or loosen the gap (--gap)."
        )


def run_batch(project: Project, settings: RunSettings, flags: BatchFlags) -> None:
    if not flags.variants and not flags.close_each:
        raise InputError("There are no variants. Give a variants file, or links to close in turn with --close-each.")
    name = flags.name if flags.name is not None else flags.variants.stem if flags.variants else "closures"
    refuse_file_name(name, "html")
    assignment = from_project(project, settings)
    apply_changes(assignment, project, settings)
    model = assignment._read_model()
    require_own_solver(model)
    changes = _changes(flags, model)
    ledger, about = Ledger(project, name, model, changes), {change.name: change.describe(model) for change in changes}
    waiting = [change for change in changes if change.name not in ledger.done]
    reports = Path(project.project_base_path) / "reports"
    with connected(flags.scheduler if waiting else None) as executor:
        check_executor(executor)
        announce(assignment)
        execute(assignment, reports / f"{name}.html")
        run, info = assignment._finished().run, assignment._finished().info
        if not run.solution.converged:
            raise NotConvergedError(
                "The base did not converge, so no variant was solved. Allow more iterations (--max-iter), or loosen "
                "the gap (--gap)."
            )
        base = Outcome(BASE, OK, "", totals(run), link_table(run), study_record(run))
        ledger.begin(base, info)
        if ledger.done:
            print(f"Resuming '{name}': {len(ledger.done):,} of {counted(len(changes), 'variant')} already saved.")
        with closing(outcomes(Base(run.model, capture(run), not flags.totals_only), waiting, executor)) as arriving:
            for outcome in arriving:
                ledger.add(outcome, info, about[outcome.name])
                line = f"[{len(ledger.done)}/{len(changes)}] {outcome.name}: {outcome.status}. {outcome.message}"
                print(line.rstrip(), file=sys.stderr, flush=True)
    table = ranked([ledger.done[change.name] for change in changes], base.totals, model)
    _print_ranking(table, "vehicle-hours" if model.period else "vehicle time")
    write_csv(table.assign(change=table.index.map(about)).reset_index(), reports / f"{name}.csv")
    write_ranking(assignment._scene(None), table, changes, base.totals, info, reports / f"{name}.html")
    print(f"Ranking: {reports / f'{name}.csv'}\nReport: {reports / f'{name}.html'}")
    if not flags.totals_only:
        print(f"Results: tables '{ledger.table_of(BASE)}' and '{ledger.table_of('<variant>')}'")
    _require_success(table)
