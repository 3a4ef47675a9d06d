"""What a run shows while it works."""

import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event
from tqdm.auto import tqdm

from ..solver.equilibrium import Row
from ..solver.kernel_cache import cache_folder


class _CompileNotice(event.Listener):
    """Speaks once, and only if Numba finds nothing in its cache."""

    said = False

    def on_start(self, compiling: event.Event) -> None:
        if not self.said and compiling.data["dispatcher"].py_func.__module__.startswith("aeq_capacity.") and sys.stderr:
            self.said = True
            when = ", once." if cache_folder() else ". Set NUMBA_CACHE_DIR to a writable folder to do it only once."
            tqdm.write(f"aeq_capacity is compiling its kernels. This takes under a minute{when}", file=sys.stderr)

    def on_end(self, compiling: event.Event) -> None:
        pass


_NOTICE = _CompileNotice()


@contextmanager
def compile_notice() -> Iterator[None]:
    with event.install_listener("numba:compile", _NOTICE):
        yield


@contextmanager
def progress_bar(target_gap: float) -> Iterator[Callable[[Row], None]]:
    """A bar that fills as the gap falls, by powers of ten, to its target. It obeys AequilibraE's own switch."""
    hidden = os.environ.get("AEQ_SHOW_PROGRESS", "TRUE") != "TRUE" or sys.stderr is None
    layout = "Capacity assignment {percentage:3.0f}%|{bar:12}| {elapsed} {desc}"
    with tqdm(total=100, bar_format=layout, leave=False, disable=hidden) as bar:

        def show(row: Row) -> None:
            done = math.log(min(max(row["rgap"], 1e-16), 1)) / math.log(min(max(target_gap, 1e-16), 0.5))
            bar.n = min(int(100 * done), 99)
            saturation = f", worst saturation {row['max_saturation']:.4f}" if row["max_saturation"] else ""
            bar.set_description_str(f"iteration {row['iteration']}, gap {row['rgap']:.1e}{saturation}")

        yield show
