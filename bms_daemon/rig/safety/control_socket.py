"""The path of the socket in `state_dir`, and whether a daemon listens there."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

SOCKET_NAME = "control.sock"
LONGEST_PATH_BYTES = 100  # the kernel's limit for a socket, less a little
AWAKE_S = 1.0


def daemon_listens(state_dir: Path) -> bool:
    with suppress(OSError), _connected(state_dir):
        return True
    return False


@contextmanager
def _connected(state_dir: Path) -> Iterator[socket.socket]:
    with socket.socket(socket.AF_UNIX) as link, _address(state_dir) as address:
        link.settimeout(AWAKE_S)
        link.connect(address)
        yield link


@contextmanager
def _address(state_dir: Path) -> Iterator[str]:
    if len(os.fsencode(state_dir / SOCKET_NAME)) <= LONGEST_PATH_BYTES:
        yield str(state_dir / SOCKET_NAME)
        return
    folder = os.open(state_dir, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{SOCKET_NAME}"
    finally:
        os.close(folder)
