import math

import pytest

from bms_drivers import ControlRange, DeviceError, SafeWindow, SetPointError
from support.scripted import Registers, words
from support.wires import WINDOW


def profile_with(control):
    return f'driver = "modbus"\n[fields]\nvoltage_v = {{ address = 0 }}\n[control]\n{control}'


async def connect(lab, profile, registers, timeout_s=5):
    wire, device = await lab.connect(profile, registers, "tcp", framing="rtu", timeout_s=timeout_s)
    return wire, device.output


def ea_psb(mbap=False):
    registers = Registers({402: 0, 505: 0, 506: 0}, units=[0], mbap=mbap)
    registers.put(121, words("f", 10) + words("f", 100))

    def write(address, value):
        if address != 402 and not registers.values[402]:
            return 7
        registers.values[address] = value
        registers.values[506] = registers.values.get(405, 0) << 7
        return None

    registers.on_write = write
    return registers


@pytest.mark.parametrize(
    ("keys", "allowed", "raw"),
    [
        ('type = "i16", scale = 1e-3 }', ControlRange(32.767, 32.768), (2000,)),
        ('type = "u16", scale = 1e-3 }', ControlRange(65.535, 0), (2000,)),
        ('type = "u16", scale = 0.1, offset = -3000 }', ControlRange(3553.5, 3000), (30020,)),
        (
            'type = "f32", word_order = "low_first", scale = -1 }\nmax_discharge_a = 5\nmax_charge_a = 3',
            ControlRange(5, 3),
            (0, 0xC000),
        ),
    ],
)
async def test_a_set_point_outside_the_range_is_refused_and_nothing_is_written(lab, keys, allowed, raw):
    registers = Registers({0: 0})
    _, output = await connect(
        lab, profile_with(f"output = {{ address = 1 }}\ncurrent_a = {{ address = 2, {keys}"), registers
    )
    assert await output.arm(WINDOW) == allowed
    for current_a in (allowed.max_discharge_a + 0.01, -allowed.max_charge_a - 0.01, math.nan, math.inf):
        with pytest.raises(SetPointError, match="outside the instrument's range"):
            await output.set_current(current_a)
    assert not registers.writes
    for current_a in (2.0, allowed.max_discharge_a, -allowed.max_charge_a):
        await output.set_current(current_a)
    assert registers.writes[:2] == [(2, *raw), (1, 1)]


@pytest.mark.parametrize("table", ["holding", "coil"])
async def test_switching_off_is_believed_only_when_read_back(lab, table):
    registers = Registers({0: 0, 1: 1})
    _, output = await connect(lab, profile_with(f'output = {{ address = 1, table = "{table}" }}'), registers)
    obey, registers.on_write = registers.on_write, lambda *_: None
    with pytest.raises(DeviceError, match="still on"):
        await output.switch_off()
    registers.on_write = obey
    await output.switch_off()
    assert registers.values[1] == 0


async def test_an_output_that_cannot_be_read_is_off_once_the_write_is_acknowledged(lab):
    registers = Registers({0: 0})
    registers.on_write = lambda *_: None
    _, output = await connect(lab, profile_with("output = { address = 1 }"), registers)
    await output.switch_off()
    registers.on_write = lambda *_: 4
    with pytest.raises(DeviceError, match="writing to 1: Modbus exception 4"):
        await output.switch_off()


async def test_a_device_without_single_writes_gets_multiple_ones(lab):
    registers = Registers({0: 0, 1: 1})
    registers.functions = {3, 16}
    _, output = await connect(lab, profile_with("output = { address = 1 }"), registers)
    await output.switch_off()
    assert registers.writes == [(1, 0)]


async def test_one_lost_acknowledgement_does_not_fail_a_set_point(lab):
    wire, output = await connect(lab, "sim-modbus", Registers({0: 0}), timeout_s=0.15)
    await output.arm(WINDOW)
    wire.tamper_once(lambda _: None)
    await output.set_current(-1.0)
    assert wire.instrument.writes == [(17, 0, 10000), (17, 0, 10000), (16, 1)]


async def test_ea_is_armed_with_its_watchdog_and_stays_off(lab):
    registers = ea_psb()
    _, output = await connect(lab, "ea-psb", registers)
    assert await output.arm(WINDOW) == ControlRange(100, 100)
    assert registers.writes[:3] == [(402, 1), (425, 0), (409, 0)]
    assert registers.writes[3:] == [(498, 0xCCCC), (502, 0xCCCC), (550, round(0.4284 * 0xCCCC))]
    await output.switch_off()
    assert registers.texts == ["SYST:COMM:MON:TIM 5", "SYST:COMM:MON:ACT ON"]


async def test_ea_over_modbus_tcp_says_that_its_watchdog_is_not_armed(lab, caplog):
    _, device = await lab.connect("ea-psb", ea_psb(mbap=True), "tcp", timeout_s=5)
    await device.output.arm(WINDOW)
    assert "watchdog, so it is not armed" in caplog.text


async def test_ea_sets_the_direction_by_its_voltage_with_the_other_current_at_zero(lab):
    registers = ea_psb()
    _, output = await connect(lab, "ea-psb", registers)
    await output.arm(WINDOW)
    await output.set_current(0)
    registers.writes.clear()
    await output.arm(WINDOW)
    await output.set_current(50)
    await output.set_current(-25)
    assert registers.writes == [
        *[(501, 0), (499, 0x6666), (500, round(0.28 * 0xCCCC)), (405, 1)],
        *[(499, 0), (501, 0x3333), (500, round(0.42 * 0xCCCC)), (405, 1)],
    ]


async def test_ea_refuses_limits_beyond_its_voltage_before_writing(lab):
    registers = ea_psb()
    _, output = await connect(lab, "ea-psb", registers)
    with pytest.raises(SetPointError, match="does not fit register"):
        await output.arm(SafeWindow(10, 14, 5))
    assert not registers.writes


async def test_ea_switches_off_unarmed_and_is_armed_again_before_it_starts(lab):
    registers = ea_psb()
    registers.values.update({405: 1, 506: 0x80})
    _, output = await connect(lab, "ea-psb", registers)
    await output.switch_off()
    assert registers.writes == [(402, 1), (405, 0), (402, 0)]
    await output.arm(WINDOW)
    await output.switch_off()
    registers.values.update({402: 0, 425: 1})
    await output.set_current(1)
    assert (registers.values[425], registers.values[405]) == (0, 1)


async def test_ea_in_local_mode_counts_as_off_only_if_it_is(lab):
    registers = ea_psb()
    registers.on_write = lambda *_: 0x17
    _, output = await connect(lab, "ea-psb", registers)
    await output.switch_off()
    registers.values[506] = 0x80
    with pytest.raises(DeviceError, match=r"set to Local.*still on"):
        await output.switch_off()


async def test_riden_only_charges_and_reads_its_model_before_each_set_point(lab):
    registers = Registers(dict.fromkeys(range(42), 0) | {0: 60062})
    _, output = await connect(lab, "riden-rd60xx", registers)
    assert await output.arm(WINDOW) == ControlRange(max_discharge_a=0, max_charge_a=6)
    for current_a in (0.1, -6.1):
        with pytest.raises(SetPointError):
            await output.set_current(current_a)
    await output.set_current(-1.5)
    assert registers.writes[-5:] == [(82, 428), (83, 1900), (8, 420), (9, 1500), (18, 1)]
    registers.values[0] = 60181
    await output.set_current(-1.5)
    assert registers.values[9] == 150
    await output.set_current(0)
    assert registers.values[9] == 0


async def test_jk_is_a_bare_switch_that_spares_its_eeprom(lab):
    registers = Registers({0x1070: 0, 0x1072: 1, 0x1074: 0, 0x1076: 1}, step=2)
    registers.before_read = lambda _: registers.put(0x12C0, [registers.values[0x1072] << 8 | registers.values[0x1076]])
    _, output = await connect(lab, "jk-bms", registers)
    assert await output.arm(WINDOW) == ControlRange(0, 0)
    await output.switch_off()
    await output.switch_off()
    with pytest.raises(SetPointError, match="only a switch"):
        await output.set_current(1)
    await output.set_current(0)
    assert registers.writes == [(0x1070, 0, 0), (0x1074, 0, 0), (0x1070, 0, 1), (0x1074, 0, 1)]
