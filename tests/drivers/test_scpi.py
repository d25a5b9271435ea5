import asyncio

import pytest

from bms_drivers import ControlRange, DeviceError, Reading, SetPointError
from support.scripted import Scpi
from support.wires import WINDOW

METER = """driver = "scpi"

[fields]
voltage_v = { query = "MEAS:VOLT?" }
current_a = { query = "MEAS:CURR?" }
"""
LOADS = ["rigol-dl3000", "siglent-sdl1000x", "bk-8600"]


async def connect(lab, profile, answers, kind="tcp"):
    wire, device = await lab.connect(profile, Scpi(answers), kind, timeout_s=5)
    return wire.instrument, device


def keithley_2400():
    """Wedges for good if it is read with its output off."""
    instrument = Scpi({":OUTP?": 0, ":SYST:ERR?": '0,"No error"'})

    def read():
        if not instrument.answers[":OUTP?"]:
            instrument.answer = lambda _: None
        return f"+3.700000E+00,{float(instrument.answers[':SOUR:CURR?']):+E},+9.910000E+37,+6.04E+02,+3.5844E+04"

    instrument.answers[":READ?"] = read
    return instrument


@pytest.mark.parametrize("kind", ["pty", "tcp"])
async def test_a_users_profile_reads_and_sends_only_queries(lab, kind):
    instrument, device = await connect(lab, METER, {"MEAS:VOLT?": "3.728997\r\n", "MEAS:CURR?": "+0.100082"}, kind)
    for _ in range(2):
        assert await device.read() == Reading(current_a=0.100082, voltage_v=3.728997)
    assert (instrument.commands, device.output) == ([], None)


@pytest.mark.parametrize(
    ("reply", "current_a"),
    [
        ("+9.9E37", None),
        ("-9.9E37", None),
        ("+9.91E37", None),
        ("NaN", None),
        ("1e999", None),
        ("-33.3A", -33.3),
        ("250 mA", 0.25),
        (" 5.", 5),
        ("-.5e1", -5),
    ],
)
async def test_overload_is_no_reading_and_units_are_honoured(lab, reply, current_a):
    _, device = await connect(lab, METER, {"MEAS:VOLT?": "12.5V", "MEAS:CURR?": reply})
    assert await device.read() == Reading(current_a, voltage_v=12.5)


@pytest.mark.parametrize(("reply", "cause"), [("3,7", "has 2 items"), ("3.7V", "is in V")])
async def test_a_reply_of_another_form_is_refused(lab, reply, cause):
    instrument, device = await connect(lab, METER, {"MEAS:VOLT?": 3.7, "MEAS:CURR?": reply})
    with pytest.raises(DeviceError, match=cause):
        await device.read()
    instrument.answers["MEAS:CURR?"] = 1
    assert await device.read() == Reading(1, 3.7)


async def test_fields_share_a_query_that_gives_a_list(lab):
    profile = """driver = "scpi"
    [fields]
    current_a = { query = "SCAN?", index = 0, scale = -1e-3 }
    temperature_c = { query = "SCAN?", index = 1, invalid = [-999] }
    cell_voltage_v = { query = "SCAN?", index = 2 }
    """
    wire, device = await lab.connect(profile, Scpi({"SCAN?": "1500, -999, 3.6;9.91E37,3.7"}), timeout_s=5)
    assert await device.read() == Reading(current_a=-1.5, cell_voltage_v=(3.6, None, 3.7))
    assert wire.requests.count(b"SCAN?\n") == 1


@pytest.mark.parametrize(
    ("kind", "keys", "end"), [("pty", {}, b"?\r\n"), ("tcp", {}, b"?\n"), ("pty", {"terminator": "\n"}, b"?\n")]
)
async def test_rigol_gets_the_terminator_of_its_link(lab, kind, keys, end):
    instrument = Scpi({"MEAS:VOLT?": 3, "MEAS:CURR?": 1})
    wire, device = await lab.connect("rigol-dl3000", instrument, kind, timeout_s=5, **keys)
    await device.read()
    assert wire.requests[-1].endswith(end)


@pytest.mark.parametrize("profile", LOADS)
async def test_a_load_is_put_in_constant_current_before_it_is_switched_on(lab, profile):
    instrument, device = await connect(lab, profile, {"INP?": 0})
    allowed = await device.output.arm(WINDOW)
    for current_a in (-0.1, allowed.max_discharge_a + 0.1):
        with pytest.raises(SetPointError):
            await device.output.set_current(current_a)
    await device.output.set_current(1.25)
    assert instrument.commands[-2:] == ["CURR 1.25", "INP ON"]
    instrument.commands.clear()
    await device.output.arm(WINDOW)
    await device.output.set_current(2)
    assert instrument.commands == ["CURR 2", "INP ON"]
    instrument.answers.update({"INP?": 0, "FUNC?": "VOLT"})  # as after a power cut between two polls
    await device.output.set_current(2)
    assert instrument.answers["FUNC?"] == "CURR"
    await device.output.switch_off()
    assert instrument.answers["INP?"] == 0


@pytest.mark.parametrize("command", ["FUNC CURR", "CURR 1", "INP ON", "INP OFF"])
async def test_a_dropped_command_is_sent_again(lab, command):
    instrument, device = await connect(lab, "siglent-sdl1000x", {"INP?": 0, "CURR?": 9, "FUNC?": "VOLTAGE"})
    to_drop = [command]
    instrument.drops = lambda text: text in to_drop and to_drop.pop()
    await device.output.arm(WINDOW)
    await device.output.set_current(1)
    assert [instrument.answers[query] for query in ("FUNC?", "CURR?", "INP?")] == ["CURR", "1", 1]
    await device.output.switch_off()
    assert (instrument.answers["INP?"], to_drop) == (0, [])


@pytest.mark.parametrize("command", ["FUNC CURR", "CURR 1"])
async def test_the_output_stays_off_if_a_setting_never_takes(lab, command):
    instrument, device = await connect(lab, "siglent-sdl1000x", {"INP?": 0, "CURR?": 9, "FUNC?": "VOLTAGE"})
    await device.output.arm(WINDOW)
    instrument.answers["FUNC?"], instrument.drops = "VOLTAGE", command.__eq__
    with pytest.raises(DeviceError, match=f"did not take '{command}'"):
        await device.output.set_current(1)
    assert instrument.answers["INP?"] == 0


async def test_an_output_that_stays_on_is_reported(lab):
    instrument, device = await connect(lab, "bk-8600", {"INP?": "ON"})
    instrument.drops = bool
    with pytest.raises(DeviceError, match="still on"):
        await device.output.switch_off()


async def test_an_output_with_no_query_is_off_only_if_the_instrument_is_alive(lab):
    profile = METER + '[control]\noutput = { on = "GO 1", off = "GO 0" }'
    wire, device = await lab.connect(profile, Scpi({"MEAS:VOLT?": 3}), "tcp")
    await device.output.switch_off()
    assert wire.instrument.commands == ["GO 0"]
    wire.silent = True
    with pytest.raises(DeviceError, match="no reply"):
        await device.output.switch_off()


async def test_keithley_is_not_read_while_off_yet_starts_from_off_and_rests(lab):
    wire, device = await lab.connect("keithley-2400", keithley_2400(), timeout_s=5)
    commands = wire.instrument.commands
    assert await device.read() == Reading(current_a=0.0, voltage_v=None)
    assert not commands
    await device.output.switch_off()
    assert commands == [":OUTP:SMOD HIMP", ":OUTP OFF"]
    assert await device.output.arm(WINDOW) == ControlRange(1.05, 1.05)
    for current_a in (0.5, -1.0, 0.0):
        await device.output.set_current(current_a)
        assert await device.read() == Reading(current_a, voltage_v=3.7)
    steps = [":SENS:VOLT:PROT 21", ":OUTP ON", ":SOUR:CURR -0.5", ":SENS:VOLT:PROT 4.2", ":SOUR:CURR 1"]
    assert sorted(steps, key=commands.index) == steps


async def test_keithley_is_not_wedged_by_switching_off_during_a_poll(lab):
    _, device = await lab.connect("keithley-2400", keithley_2400(), timeout_s=5)
    await device.output.arm(WINDOW)
    await device.output.set_current(0.5)
    await asyncio.gather(device.read(), device.output.switch_off())
    assert await device.read() == Reading(current_a=0.0)


async def test_keithley_with_another_reply_format_is_not_misread(lab):
    _, device = await connect(lab, "keithley-2400", {":OUTP?": 1, ":READ?": "+1.0E+00,+6.04E+02"})
    with pytest.raises(DeviceError, match="has 2 items"):
        await device.read()
