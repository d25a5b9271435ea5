"""For a child process that reads a journal, and must hold up neither a daemon nor a page."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

NICENESS = 10  # well behind the daemon, but not starved on a busy machine


def give_way() -> None:
    """In CPU, and in memory too: if that runs out, Linux ends this process first."""
    with suppress(OSError):
        os.nice(NICENESS)
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")


def end_with_parent(clean_up: Callable[[], object] = lambda: None) -> None:
    """The parent holds this process's standard input open, so that even its being killed is noticed."""

    def watch() -> None:
        os.read(0, 1)
        clean_up()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
