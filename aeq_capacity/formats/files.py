"""Writes a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

from ..errors import CapacityError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a scratch file with the same extension, which takes the place of `path` if all goes well."""
    path = Path(path)
    scratch = path.parent / f".partial-{uuid4().hex[:8]}{path.suffix}"
    try:
        yield scratch
        os.replace(scratch, path)
    except OSError as failure:
        raise CapacityError(
            f"Could not write {path}: {failure.strerror or failure}. Check that its folder exists and has space, "
            "and that no other program has the file open."
        ) from failure
    finally:
        if scratch.exists():
            scratch.unlink()
