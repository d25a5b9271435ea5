"""One daemon to a state folder."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bms_daemon.core.errors import InputError


@contextmanager
def claim_folder(state_dir: Path) -> Iterator[None]:
    """Locks the folder itself: that needs no free disk, and the kernel lets go when the process dies."""
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(state_dir, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"state_dir: {state_dir}: {error.strerror}. Name a folder that you may write to.") from None
    try:
        if not os.access(state_dir, os.W_OK):
            raise InputError(f"state_dir: {state_dir} is read-only. Name a folder that you may write to.")
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"state_dir: {state_dir} is in use by another daemon. Stop that one, or give this one its own folder."
            ) from None
        yield
    finally:
        os.close(descriptor)
