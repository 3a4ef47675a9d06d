"""The `aeq-capacity` command."""

import math
import sys
import warnings
from pathlib import Path
from typing import Any

from aequilibrae import Project

from ..analysis.refusal import ways_on
from ..errors import CapacityError, InfeasibleDemandError, InputError
from ..formats.tables import names_a_file
from ..host.projects import opened
from .assemble import from_project, from_tntp
from .demo import demo
from .initialise import initialise
from .parser import make_parser
from .running import NotConvergedError, run_project, solve_to_folder
from .settings import FUNCTION, RunSettings
from .templates import create

SUCCESS, BAD_INPUT, CANNOT_FIT, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 4, 130
# A flag sets aside the stored settings that would contradict it.
OVERRIDES = {
    "matrix": ("classes", "matrix_cores"),
    "limits": ("factor",),
    "overflow": ("max_delay", "max_cost"),
    "vdf": ("vdf_parameters",),
}


def _project_settings(project: Project, flags: dict[str, Any]) -> dict[str, Any]:
    stored = (project.parameters.get("run") or {}).get(FUNCTION) or {}
    RunSettings.read(stored, f"{FUNCTION} in parameters.yml")
    for name in ("limits", "signals"):  # typed here, a file may be here or in the project
        if name in flags and (name == "signals" or names_a_file(flags[name])) and Path(flags[name]).exists():
            here, there = Path(flags[name]).absolute(), Path(project.root_scenario.base_path, flags[name]).absolute()
            if there.exists() and not there.samefile(here):
                raise InputError(f"--{name} could mean {here} or {there}. Give the whole path.")
            flags[name] = str(here)
    set_aside = {name for flag in flags for name in OVERRIDES.get(flag, ())}
    return {name: value for name, value in stored.items() if name not in set_aside} | flags


def _feasibility(source: Path, trips: Path | None, flags: dict[str, Any]) -> int:
    if trips:
        if unused := flags.keys() & {"scenario", "matrix", "matrix_cores", "mode", "block_centroids"}:
            raise InputError(f"--{min(unused).replace('_', '-')} is for projects. Leave it out for TNTP files.")
        assignment = from_tntp(source, trips, None, RunSettings.read(flags))
        found = assignment.feasibility()
    elif source.is_file():
        raise InputError(f"{source} is a file. Give a project's folder, or TNTP network and trips files.")
    else:
        with opened(source, flags.pop("scenario", None)) as project:
            assignment = from_project(project, RunSettings.read(_project_settings(project, flags)))
            found = assignment.feasibility()
    print(found)
    if math.isfinite(found.scale_high):
        print(f"The largest multiple of the demand that fits is from {found.scale_low:.6g} to {found.scale_high:.6g}.")
    elif not assignment.info()["Limits"]:
        print("No limits were given. Name them with --limits or --signals.")
    return SUCCESS if found.feasible else CANNOT_FIT


def _dispatch(command: str, flags: dict[str, Any]) -> int:
    folder, source, trips = (flags.pop(name, None) for name in ("folder", "source", "trips"))
    if "vdf_parameters" in flags:
        flags["vdf_parameters"] = dict(flags["vdf_parameters"])
    if command == "feasibility":
        return _feasibility(source, trips, flags)
    if command == "run":
        with opened(source, flags.pop("scenario", None)) as project:
            run_project(project, **_project_settings(project, flags))
    elif command == "solve":
        out, nodes = flags.pop("out"), flags.pop("nodes", None)
        settings = RunSettings.read(flags)
        solve_to_folder(from_tntp(source, trips, nodes, settings), out, settings.compare)
    elif command == "init":
        changed = initialise(folder)
        print(
            f"Added {FUNCTION} to {' and '.join(map(str, changed))}."
            if changed
            else f"{folder} has {FUNCTION} already."
        )
        print(f'Fill in its settings in parameters.yml, then run it with: aeq-capacity run "{folder}"')
        print(f'AequilibraE can run it too: aeq -p "{folder}" run {FUNCTION}')
    elif command == "new":
        create(flags["template"], folder)
        print(f'Created {folder}. Its README.md describes it. Run it with: aeq-capacity run "{folder}"')
    else:
        demo(folder)
    return SUCCESS


def _fail(message: object, status: int) -> int:
    sys.stdout.flush()
    print(f"error: {message}", file=sys.stderr)
    return status


def main(arguments: list[str] | None = None) -> int:
    parser = make_parser()
    flags = vars(parser.parse_args(arguments))
    if not (command := flags.pop("command")):
        parser.print_help()
        return BAD_INPUT
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a Windows code page may lack a street's letters
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            return _dispatch(command, flags)
        except InfeasibleDemandError as error:
            return _fail(f"{error.feasibility}\n{ways_on(error, as_flags=True)}", CANNOT_FIT)
        except NotConvergedError as error:
            return _fail(error, NOT_CONVERGED)
        except CapacityError as error:
            return _fail(error, BAD_INPUT)
        except OSError as error:
            return _fail(f"{error}. Check the path, and that you may write there.", BAD_INPUT)
        except KeyboardInterrupt:
            return _fail("Interrupted.", INTERRUPTED)
