"""A SCPI instrument goes on only in a state that has been read back, and is not disturbed once it is on."""

import asyncio
from dataclasses import dataclass, field

import pytest

from bms_drivers import DeviceError, InputError, Reading, SetPointError
from bms_drivers.registry import BUILT_IN_FOLDER
from support.emulators import Battery
from support.scripted import Scpi
from support.wires import WINDOW

RIGOL, SIGLENT, BK, KEITHLEY = "rigol-dl3000", "siglent-sdl1000x", "bk-8600", "keithley-2400"


@dataclass
class Watched(Battery):
    output_on: bool = False
    currents_a: list = field(default_factory=lambda: [0.0])
    switchings: list = field(default_factory=list)

    def set_current(self, current_a, limit_v=None):
        super().set_current(current_a, limit_v)
        self.currents_a.append(self.current_a)

    def set_output(self, on):
        self.switchings += [on] if on != self.output_on else []
        super().set_output(on)
        self.currents_a.append(self.current_a)


async def start(device, current_a):
    await device.output.switch_off()
    await device.output.arm(WINDOW)
    await device.output.set_current(current_a)


def panel(wire, line):
    return wire.instrument.instruments[0].commands.execute(line)


def replace_requests(wire, start, by):
    wire.instrument.hears = lambda request: by(request) if request.startswith(start) else request


@pytest.mark.parametrize("current_a", [-0.5, 0, 0.5])
async def test_keithley_draws_nothing_from_a_cell_above_the_limit_and_refuses_it(emulate, current_a):
    battery = Watched((4.35,))
    wire, device = await emulate(KEITHLEY, battery)
    panel(wire, ":OUTP:SMOD HIMP")
    with pytest.raises(DeviceError, match=r"finds 4\.35 V"):
        await start(device, current_a)
    assert (set(battery.currents_a), battery.output_on) == ({0}, False)


async def test_keithley_charges_a_flat_cell_but_does_not_discharge_it(emulate):
    battery = Watched((2.6,))
    _, device = await emulate(KEITHLEY, battery)
    with pytest.raises(DeviceError, match=r"finds 2\.6 V"):
        await start(device, 0.5)
    await start(device, -0.1)
    assert (battery.current_a, battery.limit_v) == (-0.1, 4.2)


async def test_keithley_narrows_its_compliance_only_to_charge_a_cell_below_it(emulate):
    battery = Watched()
    wire, device = await emulate(KEITHLEY, battery)
    await start(device, -0.5)
    await device.output.adjust_current(0.5)
    battery.cell_voltage_v = (4.3,)
    await asyncio.sleep(1)
    assert await device.read() == Reading(0.5, 4.3)
    with pytest.raises(DeviceError, match=r"finds 4\.3 V"):
        await device.output.adjust_current(-0.5)
    assert (float(panel(wire, ":SENS:VOLT:PROT?")), battery.switchings) == (21, [True])


@pytest.mark.parametrize(
    ("sourced_a", "status", "voltage_v"), [(-1.05, 0x8C0C, None), (0.02, 0x8C0C, 4.2), (-1.05, 0x4C0C, 4.2)]
)
async def test_keithley_gives_no_voltage_while_its_compliance_drags_the_cell_down(lab, sourced_a, status, voltage_v):
    answers = {":OUTP?": 1, ":READ?": f"4.2,{sourced_a},9.91E37,1,{status:E}"}
    _, device = await lab.connect(KEITHLEY, Scpi(answers), timeout_s=5)
    assert await device.read() == Reading(-sourced_a, voltage_v)


@pytest.mark.parametrize(
    ("profile", "command"), [(KEITHLEY, b":SENS:FUNC "), (KEITHLEY, b":SOUR:CURR "), (RIGOL, b"CURR 0.5")]
)
async def test_an_error_in_the_queue_keeps_the_output_off(emulate, profile, command):
    battery = Watched()
    wire, device = await emulate(profile, battery)
    replace_requests(wire, command, lambda request: request + b"NONSENSE\n")
    with pytest.raises(DeviceError, match='reports -113,"Undefined header"'):
        await start(device, 0.5)
    assert not battery.switchings


async def test_old_errors_are_cleared_but_a_queue_that_never_empties_is_refused(emulate):
    wire, device = await emulate(RIGOL, Watched())
    panel(wire, "NONSENSE")
    await start(device, 0.5)
    assert panel(wire, "SYST:ERR?").startswith("0,")
    replace_requests(wire, b"SYST:ERR?", lambda request: b"NONSENSE\n" + request)
    with pytest.raises(DeviceError, match="keeps reporting -113"):
        await start(device, 0.5)


@pytest.mark.parametrize("profile", [RIGOL, SIGLENT, BK])
async def test_a_load_that_loses_its_host_stops_just_below_the_cut_off(emulate, profile):
    battery = Watched()
    _, device = await emulate(profile, battery)
    await start(device, 1)
    battery.cell_voltage_v = (WINDOW.min_voltage_v - 0.02,)
    assert battery.current_a == 1
    battery.cell_voltage_v = (WINDOW.min_voltage_v - 0.06,)
    assert battery.current_a == 0


@pytest.mark.parametrize(
    ("profile", "left_in"),
    [(SIGLENT, "list"), (SIGLENT, "battery"), (SIGLENT, "short"), (BK, "short"), (BK, "list"), (BK, "transient")],
)
async def test_a_load_is_taken_out_of_a_leftover_mode_before_it_goes_on(emulate, profile, left_in):
    battery = Watched()
    _, device = await emulate(profile, battery, left_in=left_in)
    await start(device, 0.2)
    assert set(battery.currents_a) == {0, 0.2}


@pytest.mark.parametrize("left_in", ["list", "battery"])
async def test_a_rigol_that_is_stuck_in_a_mode_stays_off_and_the_cure_is_named(emulate, left_in):
    battery = Watched()
    _, device = await emulate(RIGOL, battery, left_in=left_in)
    with pytest.raises(DeviceError, match=r"did not take 'FUNC:MODE FIX'.*power cycle"):
        await start(device, 0.2)
    assert not battery.switchings


@pytest.mark.parametrize(
    ("profile", "left_in", "command"),
    [
        (BK, "list", "FUNC:MODE FIX"),
        (RIGOL, None, "CURR:VON 2.744"),
        (SIGLENT, "short", "SHOR OFF"),
        (SIGLENT, None, "VOLT:LATC OFF"),
    ],
)
async def test_a_load_stays_off_if_a_guard_reads_back_wrong(emulate, profile, left_in, command):
    battery = Watched()
    wire, device = await emulate(profile, battery, left_in=left_in)
    replace_requests(wire, command.encode(), lambda _: None)
    with pytest.raises(DeviceError, match=f"did not take '{command}'"):
        await start(device, 0.2)
    assert not battery.switchings


@pytest.mark.parametrize("unknown", [b"VOLT:", b"SYST:ERR?", b"CURR:IRANG?"])
async def test_firmware_that_lacks_a_query_is_warned_of_once_and_holds_up_no_polls(emulate, caplog, unknown):
    battery, now_s = Watched(), asyncio.get_running_loop().time
    wire, device = await emulate(SIGLENT, battery)
    replace_requests(wire, unknown, lambda _: b"NONSENSE\n")
    for longest_s in (1, 0.1):
        started_s = now_s()
        await start(device, 0.2)
        assert battery.current_a == 0.2
        assert now_s() - started_s < longest_s
    assert len(set(caplog.messages)) == len(caplog.messages)
    assert f"does not answer {unknown.decode()}" in caplog.text


async def test_a_floor_that_is_refused_keeps_the_load_off_even_if_it_cannot_be_read_back(emulate):
    wire, device = await emulate(RIGOL, Watched())
    replace_requests(wire, b"CURR:VON", lambda request: None if b"?" in request else b"CURR:VON 999\n")
    with pytest.raises(DeviceError, match="reports -222"):
        await start(device, 0.2)


async def test_a_query_that_was_once_answered_is_required(emulate):
    wire, device = await emulate(RIGOL, Watched())
    await start(device, 0.2)
    replace_requests(wire, b"CURR:VON?", lambda _: None)
    with pytest.raises(DeviceError, match="no reply"):
        await start(device, 0.2)


@pytest.mark.parametrize(
    ("profile", "query", "low", "high"), [(RIGOL, "CURR:RANG?", "4", "40"), (SIGLENT, "CURR:IRANG?", "5", "30")]
)
async def test_a_load_gets_the_finest_range_and_changes_it_at_no_current_while_on(emulate, profile, query, low, high):
    battery, ranges, changed_at_a = Watched(), [], set()
    wire, device = await emulate(profile, battery)
    replace_requests(wire, query[:-1].encode() + b" ", lambda request: changed_at_a.add(battery.current_a) or request)
    await start(device, 0.12)
    assert panel(wire, query) == low
    for current_a in (10, 1, 0, 0.12):
        await device.output.adjust_current(current_a)
        assert battery.current_a == current_a
        ranges.append(panel(wire, query))
    assert ranges == [high, high, high, low]
    assert (changed_at_a, battery.switchings) == ({0}, [True])


async def test_a_range_that_will_not_narrow_is_kept_and_one_that_will_not_widen_is_refused(emulate):
    battery = Watched()
    wire, device = await emulate(RIGOL, battery)
    panel(wire, "CURR:RANG 40")
    replace_requests(wire, b"CURR:RANG ", lambda _: None)
    await start(device, 0.12)
    assert battery.current_a == 0.12
    panel(wire, "CURR:RANG 4")
    with pytest.raises(DeviceError, match="set range_a = 40"):
        await start(device, 10)


async def test_the_config_can_fix_the_range(emulate):
    wire, device = await emulate(RIGOL, Watched(), {"range_a": 40})
    await start(device, 0.12)
    assert panel(wire, "CURR:RANG?") == "40"
    _, device = await emulate(RIGOL, Watched(), {"range_a": 4})
    with pytest.raises(SetPointError, match="4 A of discharge"):
        await start(device, 5)
    with pytest.raises(InputError, match="range_a: must be 4 or 40"):
        await emulate(RIGOL, Watched(), {"range_a": 5})


async def test_after_a_link_fault_a_running_load_is_sent_only_what_it_has_lost(emulate):
    battery = Watched()
    wire, device = await emulate(RIGOL, battery)
    await start(device, 1)
    wire.tamper_once(lambda _: None)
    with pytest.raises(DeviceError):
        await device.read()
    panel(wire, "CURR:VON 0;NOISE")
    wire.requests.clear()
    await device.output.adjust_current(2)
    assert [request for request in wire.requests if b"?" not in request] == [b"CURR:VON 2.744\r\n", b"CURR 2\r\n"]


async def test_the_panel_is_given_back_once_the_load_is_off(emulate):
    wire, device = await emulate(BK, Watched())
    await start(device, 1)
    await device.output.switch_off()
    await device.read()
    panel(wire, "CURR 2")
    assert panel(wire, "SYST:ERR?").startswith("-221")


@pytest.mark.parametrize(("profile", "current_a", "limit_v"), [(SIGLENT, 1, 2.744), (KEITHLEY, -1, 4.2)])
async def test_a_copy_of_a_shipped_profile_is_emulated_with_its_guards(emulate, caplog, profile, current_a, limit_v):
    battery = Watched()
    _, device = await emulate(str(BUILT_IN_FOLDER / f"{profile}.toml"), battery)
    await start(device, current_a)
    assert (battery.current_a, battery.limit_v, caplog.messages) == (current_a, limit_v, [])


@pytest.mark.parametrize("nul", ["alone", "before_terminator"])
async def test_replies_that_end_in_nul_are_read(emulate, nul):
    _, device = await emulate(SIGLENT, Watched(), nul=nul)
    await start(device, 1)
    assert await device.read() == Reading(1, 3.7)


async def test_a_nul_inside_a_number_does_not_cut_it_short(emulate):
    wire, device = await emulate(SIGLENT, Watched())
    await device.read()
    wire.tamper_once(lambda reply: reply.replace(b".", b"\0"))
    with pytest.raises(DeviceError):
        await device.read()
