import asyncio

import pytest

from support.cyclers import CyclerLab


@pytest.fixture
async def lab(tmp_path):
    lab = CyclerLab(tmp_path)
    yield lab
    await lab.close()
    await asyncio.sleep(0.002)  # the servers' handlers end
