"""Saves matrices in a project's folder, each with its record."""

import os
import re
import sqlite3
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from aequilibrae import Project
from aequilibrae.matrix.aequilibrae_matrix import CORE_NAME_MAX_LENGTH

from ..errors import InputError
from ..formats.files import replacing
from ..solver.jit import Floats, Ints
from .database import Record, insert
from .memory import make_matrix


class NameTakenError(InputError, FileExistsError):
    """Also the error that AequilibraE raises, for scripts that catch it."""


@dataclass(frozen=True)
class MatrixFile:
    name: str
    extension: str
    zones: Ints
    cores: dict[str, Floats]
    record: Record


def refuse_name(connection: sqlite3.Connection, project: Project, name: str, extension: str) -> None:
    if not name.strip() or re.search(r'[<>:"/\\|?*]', name) or not name.isprintable():
        raise InputError(f'The matrix name {name!r} cannot be a file name. Leave out < > : " / \\ | ? and *.')
    recorded = [each for row in connection.execute("SELECT name, file_name FROM project.matrices") for each in row]
    for taken in (*recorded, *os.listdir(project.matrices.fldr)):
        if taken.casefold() in (name.casefold(), f"{name}.{extension}".casefold()):
            raise NameTakenError(
                f"The project already has a matrix '{taken}'. Choose another name, or delete that one."
            )


def _refuse_cores(matrix: MatrixFile) -> None:
    for core in matrix.cores:
        if (
            len(core.encode()) > CORE_NAME_MAX_LENGTH
            or "/" in core
            or (matrix.extension == "aem" and not core.isascii())
        ):
            raise InputError(
                f"AequilibraE cannot store a core named '{core}'. Rename what it is named after: a core has at most "
                f"{CORE_NAME_MAX_LENGTH} characters and no '/', and in AEM files no accents."
            )


def write_matrices(
    connection: sqlite3.Connection, project: Project, matrices: list[MatrixFile], undo: ExitStack
) -> None:
    """Files get their names last, just before the commit. `undo` removes them should that fail."""
    folder = Path(project.matrices.fldr)
    with ExitStack() as naming:
        for matrix in matrices:
            file_name = f"{matrix.name}.{matrix.extension}"
            refuse_name(connection, project, matrix.name, matrix.extension)
            _refuse_cores(matrix)
            undo.callback((folder / file_name).unlink, missing_ok=True)
            make_matrix(matrix.zones, matrix.cores).export(naming.enter_context(replacing(folder / file_name)))
            entry = {"name": matrix.name, "file_name": file_name, "cores": len(matrix.cores)}
            insert(connection, "matrices", entry | vars(matrix.record))
