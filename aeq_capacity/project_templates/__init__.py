"""Runnable example projects. Each has its settings, its README, and code to `start` a project and `fill` it."""

import shutil
from importlib import import_module
from importlib.resources import files
from pathlib import Path

from ..commands.initialise import initialise
from ..errors import InputError
from ..host.projects import closing_project, require_spatialite

TEMPLATES = ("hearn", "sioux_falls", "signals")


def create(template: str, folder: Path) -> None:
    require_spatialite()
    if folder.is_dir() and not any(folder.iterdir()) and not folder.samefile("."):
        folder.rmdir()  # AequilibraE insists on making it
    if folder.exists():
        raise InputError(f"{folder} already exists. Name a new folder for the project.")
    module, source = import_module(f"{__name__}.{template}"), files(__name__) / template
    try:
        with closing_project(module.start(folder)) as project:
            module.fill(project)
        (folder / "README.md").write_bytes((source / "README.md").read_bytes())
        initialise(folder, (source / "settings.yml").read_text("utf-8"))
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)  # it was not there before, and half a project would block a retry
        raise
