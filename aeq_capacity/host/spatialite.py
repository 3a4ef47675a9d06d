"""Whether this Python can open AequilibraE projects, and what to do if not."""

import sqlite3
import sys
from contextlib import closing

from aequilibrae.utils.spatialite_utils import connect_spatialite

INSTALL = {
    "linux": "Install it with `sudo apt install libsqlite3-mod-spatialite` (Debian, Ubuntu), or your system's like.",
    "darwin": "Install it with `brew install libspatialite`, and set AEQ_SPATIALITE_DIR to the folder that holds it.",
    "win32": (
        "AequilibraE downloads it on first use, so go online once, or unpack mod_spatialite from "
        "https://www.gaia-gis.it/gaia-sins/ and set AEQ_SPATIALITE_DIR to its folder."
    ),
}


def missing_spatialite() -> str | None:
    """Why projects cannot be opened here, with the remedy; or None if they can."""
    if not hasattr(sqlite3.Connection, "enable_load_extension"):
        return (
            "This Python's sqlite3 cannot load extensions, so it cannot open AequilibraE projects. Use another Python: "
            "the system's on Debian or Ubuntu, Homebrew's on macOS, or one from conda or python.org on Windows."
        )
    try:
        with closing(connect_spatialite(":memory:")) as connection:
            connection.execute("SELECT spatialite_version()")  # AequilibraE hides a failure to load it
    except (sqlite3.Error, OSError):
        return f"SpatiaLite is missing, and AequilibraE projects need it. {INSTALL.get(sys.platform, INSTALL['linux'])}"
    return None
