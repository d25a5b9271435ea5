import asyncio
import json

import pytest

from bms_daemon.cli.status import status
from bms_daemon.core.errors import RunError
from bms_daemon.rig.config import load_config
from bms_daemon.rig.service import Rig
from bms_drivers import DeviceError
from support.rig import Puppet, running
from support.service import eventually

CONFIG = """rig = "lab"
[channels.busy]
cell = "lg-hg2"
control = true
period_s = 0.05
procedure = ["Rest for 0.1 seconds", "Discharge at 1 A for 1 hour"]
device.profile = "simulator"
[channels.tripped]
cell = "lg-hg2"
control = true
period_s = 0.05
limits.max_cell_v = 3.0
device.profile = "simulator"
[channels.gone]
cell = "lg-hg2"
device = { profile = "sim-modbus", port = "./no-such-port" }
"""


@pytest.mark.usefixtures("virtual_time")
async def test_an_output_that_may_still_be_on_is_not_called_idle(tmp_path):
    puppet = Puppet()
    async with running(tmp_path, puppet, control=True) as rig:
        await rig.obey("set_current", current_a=0)
        puppet.reading, puppet.deaf_to_off = DeviceError("unplugged"), 1_000_000
        await asyncio.sleep(15)
        lost = rig.rig._channels["a"].status()
        puppet.deaf_to_off = 0
        await asyncio.sleep(5)
        mended = rig.rig._channels["a"].status()
    assert (lost.output, mended.output) == ("unknown", "off")
    assert "OUTPUT NOT CONFIRMED OFF" in lost.line() and "idle" not in lost.line()
    assert mended.line().endswith("idle")


async def test_status_shows_each_channel_in_a_line(tmp_path, capsys):
    async def shown(**options):
        await asyncio.to_thread(status, config, **options)
        return capsys.readouterr().out

    config, currents_a = tmp_path / "rig.toml", []
    config.write_text(CONFIG)
    with pytest.raises(RunError, match="no daemon answers"):
        await shown()

    def listen(_, payload):
        currents_a.append(getattr(payload, "current_a", 0))

    async with Rig(load_config(config), use_broker=False, use_socket=True, listener=listen):
        await eventually(lambda: sum(current_a > 0.9 for current_a in currents_a) > 3)
        config.write_text(CONFIG + "half an edit")
        busy, tripped, gone = (await shown()).splitlines()
        channels = json.loads(await shown(as_json=True))["channels"]
    assert busy.endswith("step 2 of 2: Discharge at 1 A for 1 hour")
    assert "TRIPPED: cell 1 at" in tripped
    assert gone.startswith("gone     offline: ")
    assert "no-such-port" in gone
    assert (channels["busy"]["record"]["current_a"], channels["gone"]["record"]) == (pytest.approx(1, abs=0.05), None)
