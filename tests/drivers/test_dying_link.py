"""Whichever write is the last to arrive, the cell is no worse guarded than before or after the whole change."""

import itertools

import pytest

from bms_drivers import DeviceError
from bms_simulators.emulators import directions, emulator_names
from support.emulators import Battery, Emulated, Wire
from support.wires import WINDOW, Lab

pytestmark = pytest.mark.slow

SOURCES_AND_LOADS = (
    *("ea-psb", "riden-rd60xx", "rigol-dl3000", "siglent-sdl1000x"),
    *("bk-8600", "keithley-2400", "sim-modbus", "sim-scpi"),
)
BOARDS = ("daly", "jbd", "jk-bms")
OFF = None
LARGE_A = {"keithley-2400": 1.0}  # the others get enough to need a load's wider range
CELL_V = (WINDOW.min_voltage_v - 0.3, 3.7, WINDOW.max_voltage_v + 0.05)
UNATTENDED_S = 60


def keys_of(profile):
    return {"positive_current": "discharge"} if profile == "daly" else {}


def set_points_a(profile):
    if profile in BOARDS:
        return [OFF, 0.0]
    signs = [{"discharge": 1, "charge": -1}[way] for way in sorted(directions(profile))]
    return [OFF, 0.0, *(sign * size_a for sign in signs for size_a in (0.3, LARGE_A.get(profile, 5.5)))]


def battery_for(profile):
    """A board switches what others draw."""
    return Battery(demand_a=1.0) if profile in BOARDS else Battery(output_on=False)


def currents_after(profile, requests):
    """What an emulator that heard only these lets flow, at once and much later, through a flat, sound or full cell."""
    battery, currents_a = battery_for(profile), []
    wire = Wire(profile, battery, **keys_of(profile))
    for request in requests:
        wire.session.feed(request)
    for wire.now_s in (0, UNATTENDED_S):
        wire.instrument.keep_time(None)
        for cell_v in CELL_V:
            battery.cell_voltage_v = (cell_v,)
            currents_a.append(battery.current_a)
    return currents_a


async def change(output, before_a, after_a):
    if after_a is OFF:
        await output.switch_off()
    elif before_a is OFF:
        await output.arm(WINDOW)
        await output.set_current(after_a)
    else:
        await output.adjust_current(after_a)


async def record_change(folder, profile, before_a, after_a, follows_fault):
    """All that the instrument is sent, and how much of it came before the change."""
    folder.mkdir()
    lab = Lab(folder)
    wire = await lab.wire(Emulated(profile, (battery_for(profile), keys_of(profile))))
    device = lab.device(profile, wire.port, gap_s=0.002, **keys_of(profile))
    try:
        await device.output.switch_off()
        await change(device.output, OFF, before_a)
        if follows_fault:  # the driver then sets its guards again, under current
            wire.silent = True
            with pytest.raises(DeviceError):
                await device.output.is_on()
            wire.silent = False
        start = len(wire.requests)
        await change(device.output, before_a, after_a)
        await device.read()  # by its reply, all has arrived
        return wire.requests, start
    finally:
        await lab.close()


async def test_every_instrument_with_a_set_point_or_a_switch_is_covered(lab):
    """A cycler runs its own schedule, and its stop is a single request."""
    names = set(emulator_names()) - {"simulator", "can", "neware", "arbin", "maccor"}
    keys = {name: {"positive_current": "charge"} if name in ("daly", "pzem-017") else {} for name in names}
    with_output = {name for name in names if lab.device(name, str(lab.folder / name), 4, **keys[name]).output}
    assert with_output == {*SOURCES_AND_LOADS, *BOARDS}


@pytest.mark.parametrize("follows_fault", [False, True])
@pytest.mark.parametrize("profile", [*SOURCES_AND_LOADS, *BOARDS])
async def test_a_link_may_die_after_any_write_of_any_change(virtual_time, tmp_path, profile, follows_fault):
    for number, (before_a, after_a) in enumerate(itertools.permutations(set_points_a(profile), 2)):
        requests, start = await record_change(tmp_path / str(number), profile, before_a, after_a, follows_fault)
        before, after = currents_after(profile, requests[:start]), currents_after(profile, requests)
        if profile not in BOARDS:
            assert (before[1], after[1]) == pytest.approx((before_a or 0, after_a or 0), abs=0.002)
        for end in range(start + 1, len(requests)):
            if b"?" in requests[end - 1] and requests[end - 1].isascii():
                continue  # a query leaves it as it was
            left = currents_after(profile, requests[:end])
            for left_a, *ends_a in zip(left, before, after, strict=True):
                is_between = min(0, *ends_a) <= left_a <= max(0, *ends_a)
                assert is_between, f"{before_a} to {after_a} A, cut after {requests[end - 1]}: {left}"
