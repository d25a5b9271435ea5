import pytest

from support.emulators import Emulated
from support.wires import Lab


@pytest.fixture
async def lab(tmp_path):
    lab = Lab(tmp_path)
    yield lab
    await lab.close()


@pytest.fixture
async def emulate(virtual_time, lab):
    """Connects a driver, with its profile's own timing, to an emulator that has `settings`."""

    async def connect(profile, battery, keys=None, **settings):
        wire = await lab.wire(Emulated(profile, (battery, settings)))
        return wire, lab.device(profile, wire.port, **keys or {})

    return connect
