"""Keeps a device that shares the bench's process from ending it with the status of a pass."""

import contextlib
import ctypes
import os
import platform
from collections.abc import Iterator
from typing import NoReturn

_real_exit = os._exit
_watchers: list[int] = []  # the process of each, since one that the device forks may end as it likes


def _fail_if_watched(_: object = None) -> None:
    if os.getpid() in _watchers:
        os.write(2, b"error: the device under test ended the whole process, so what had not finished has failed.\n")
        _real_exit(1)


def _exit(status: int) -> NoReturn:
    _fail_if_watched()
    _real_exit(status)


_handler = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(_fail_if_watched)
_owner = ctypes.c_char()  # its address tells our handlers from the others


@contextlib.contextmanager
def failing_on_exit() -> Iterator[None]:
    """Covers `os._exit`, and with glibc C's `exit`. Not every other C library can take a handler off again."""
    libc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
    _watchers.append(os.getpid())
    os._exit = _exit
    if libc:
        libc["__cxa_atexit"](_handler, None, ctypes.byref(_owner))
    try:
        yield
    finally:
        _watchers.pop()
        if not _watchers:
            os._exit = _real_exit
            if libc:
                libc["__cxa_finalize"](ctypes.byref(_owner))
