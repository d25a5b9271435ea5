import pytest

from bms_drivers import DeviceError, NoNewSampleError
from bms_simulators.emulators.cyclers import maccor
from support.cyclers import CyclerLab, HandCycler


@pytest.mark.parametrize("channels", [1, 6])  # asked for alone, and in a block
@pytest.mark.parametrize("stat", [6, 9, 10, 11])
async def test_a_dead_channel_gives_a_fault_and_no_sample(virtual_time, tmp_path, monkeypatch, stat, channels):
    lab, cycler = CyclerLab(tmp_path), HandCycler("maccor", channels)
    try:
        wire = await lab.wire(cycler)
        first, *_ = [lab.device("maccor", wire.port, number) for number in range(1, channels + 1)]
        assert (await first.read()).voltage_v == 3.7
        with monkeypatch.context() as patch:
            patch.setitem(maccor.STAT, "running", stat)
            cycler.tick(voltage_v=0.0)
            with pytest.raises(DeviceError, match="channel 1 is out of service") as caught:
                await first.read()
        assert not isinstance(caught.value, NoNewSampleError)
        cycler.tick(voltage_v=3.6)
        assert (await first.read()).voltage_v == 3.6
    finally:
        await lab.close()
