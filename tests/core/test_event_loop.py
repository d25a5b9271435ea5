import selectors
import socket
import time

import pytest

from bms_daemon.core.event_loop import PreciseSelector


@pytest.mark.parametrize("timeout_s", [None, 0, 0.0003, 30])
def test_a_ready_file_is_found_whatever_the_time_out(timeout_s):
    near, far = socket.socketpair()
    with near, far, PreciseSelector() as selector:
        key = selector.register(near, selectors.EVENT_READ)
        far.send(b"x")
        assert selector.select(timeout_s) == [(key, selectors.EVENT_READ)]


def test_a_wait_is_never_cut_short_nor_always_rounded_up_to_a_millisecond():
    waits_s = []
    with PreciseSelector() as selector:
        for _ in range(200):
            start_s = time.monotonic()
            assert selector.select(0.0002) == []
            waits_s.append(time.monotonic() - start_s)
    assert 0.0002 <= min(waits_s) < 0.001
