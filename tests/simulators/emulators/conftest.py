import asyncio

import pytest

from bms_simulators.bench.virtual_time import use_virtual_time


@pytest.fixture
async def in_virtual_time():
    use_virtual_time(asyncio.get_running_loop())


@pytest.fixture(params=["tcp", "pty"])
def link(request, tmp_path):
    """The keyword that tells `serve_emulator` where to listen."""
    return {"tcp_port": 0} if request.param == "tcp" else {"pty_link": tmp_path / "tty"}
