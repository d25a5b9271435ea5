"""Keeps Python's garbage collector from stalling the polls while a thread reads a large file."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

NEVER = 2**30
LARGE_AFTER_COLLECTIONS = 20  # of the middle generation, each after some thousands of new objects


@contextmanager
def without_full_collections() -> Iterator[None]:
    """One holds every thread up for 0.1 s once a large DBC is loaded. So such a file is frozen, as at a start."""
    young, middle, old = gc.get_threshold()
    before = gc.get_count()[2]
    gc.set_threshold(young, middle, NEVER)
    try:
        yield
        # Frozen cycles are never freed, so this is left to a program that freezes anyway, and to a large file.
        if gc.get_count()[2] - before > LARGE_AFTER_COLLECTIONS and gc.get_freeze_count():
            gc.freeze()
    finally:
        gc.set_threshold(young, middle, old)
