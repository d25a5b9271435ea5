"""What every driver must do about a server that hangs up."""

import asyncio

import pytest

from bms_drivers import DeviceError


async def assert_backs_off(lab, profile):
    connections = []
    async with await asyncio.start_server(lambda _, w: connections.append(w.close()), "127.0.0.1", 0) as server:
        device = lab.device(profile, f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        polls, loop = 0, asyncio.get_running_loop()
        started_s = loop.time()
        while len(connections) < 4:
            polls += 1
            with pytest.raises(DeviceError):
                await device.read()
    assert loop.time() - started_s > 0.65  # 0.1 + 0.2 + 0.4
    assert polls < 20
