"""The settings that a project keeps in `parameters.yml`."""

import difflib
from dataclasses import fields
from pathlib import Path
from typing import Any

from aequilibrae import Project

from ..errors import InputError, warn
from ..formats.yaml_text import read_as_typed, repeated_keys
from ..host.projects import check_parameters
from .settings import FUNCTION, RunSettings

NAMES = {item.name for item in fields(RunSettings)}


def _notice_strays(path: Path, parameters: dict[str, Any], functions: dict[str, Any]) -> None:
    """Valid YAML can still put a setting where nothing reads it."""
    remedy = f"Indent it under `{FUNCTION}:`, level with the other settings."
    for name in sorted(NAMES & functions.keys()):
        # A run function of the user's may have such a name, but then it holds arguments or nothing.
        if isinstance(value := functions[name], str | list):
            raise InputError(f"`{name}:` in {path} is directly under `run:`, where it has no effect. {remedy}")
        if value and (name == "vdf_parameters" or NAMES & value.keys()):
            warn(f"`{name}:` in {path} is directly under `run:`, so it and all under it are ignored. {remedy}")
    for name in sorted(name for name in NAMES & parameters.keys() if parameters[name]):
        warn(f"`{name}:` in {path} is not indented, so it is ignored. {remedy}")
    if FUNCTION in parameters:
        warn(f"`{FUNCTION}:` in {path} is not under `run:`, so its settings are ignored. Indent it there.")
    if FUNCTION not in functions:
        for name in difflib.get_close_matches(FUNCTION, map(str, functions), 1, 0.85):
            warn(f"The settings under `{name}:` in {path} are not read. For that, name it `{FUNCTION}:`.")
    for name, lines in repeated_keys(path, "run", FUNCTION).items():
        warn(f"`{name}:` is on lines {' and '.join(map(str, lines))} of {path}, and only the last counts. Keep one.")


def stored_settings(project: Project) -> dict[str, Any]:
    """Those of the active scenario, as text."""
    path = Path(project.project_base_path, "parameters.yml")
    if not path.is_file():
        return {}
    parameters = read_as_typed(path)
    check_parameters(project)
    if not isinstance(functions := parameters.get("run") or {}, dict):
        raise InputError(
            f"`run:` in {path} must hold a line `name:` for each function, such as `{FUNCTION}:`, with no dash "
            "before it. Indent each one's settings below it."
        )
    _notice_strays(path, parameters, functions)
    stored = functions.get(FUNCTION) or {}
    if not isinstance(stored, dict):
        raise InputError(f"`{FUNCTION}:` in {path} must hold lines of `name: value`, with no dash before them.")
    return stored


def as_typed(project: Project, settings: dict[str, Any]) -> dict[str, Any]:
    """AequilibraE hands a run function the stored settings by YAML's rules. This undoes that for those it handed."""
    if not (typed := stored_settings(project)):
        return settings
    handed = project.parameters["run"][FUNCTION]
    return {
        name: typed[name] if name in typed and handed.get(name) == value else value for name, value in settings.items()
    }
