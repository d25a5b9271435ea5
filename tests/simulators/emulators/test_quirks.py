"""Each emulator obeys its set points, and is as awkward as the instrument is documented to be."""

import asyncio
import struct

import pytest

from bms_drivers import InputError
from bms_simulators.bench.virtual_time import run_in_virtual_time
from bms_simulators.emulators import serve_emulator
from support.emulators import Battery, Wire, connected, rtu


def ea_counts(value, nominal):
    return round(value / nominal * 52428)


def ea_in_remote(battery):
    wire = Wire("ea-psb", battery)
    wire.coil(402, True)
    wire.write(498, 52428, ea_counts(2, 120), 0, ea_counts(1, 120), 52428)
    return wire


def test_ea_answers_address_one_only_in_full_compliance():
    wire = Wire("ea-psb", Battery())
    assert wire.modbus(3, 121, 2, address=1) == 2
    assert wire.modbus(1, 405, 1) == b"\x02\xff\x00"
    wire.coil(402, True)
    wire.coil(10013, True)
    assert wire.modbus(1, 405, 1, address=1) == b"\x01\x01"


def test_ea_has_its_own_exception_codes_and_refuses_rather_than_clamps():
    wire = Wire("ea-psb", Battery())
    assert wire.write(501, 1) == 7
    assert wire.send(bytes.fromhex("00 05 01 95 00 00 DD CA")) == rtu(b"\x00\x85\x05")
    wire.coil(402, True)
    assert [wire.write(501, 0xD0E5), wire.write(501, 0xD0E6), wire.write(9002, 100)] == [None, 3, None]
    assert [wire.write(501, 101), wire.write(507, 1), wire.modbus(3, 10800, 1)] == [3, 2, 2]
    assert wire.read(501) == [0xD0E5]


@pytest.mark.parametrize(("set_v", "current_a"), [(4.2, -1), (3.0, 2)])
def test_ea_takes_its_direction_from_the_voltage_set_value(set_v, current_a):
    battery = Battery(output_on=False)
    wire = ea_in_remote(battery)
    wire.write(500, ea_counts(set_v, 80))
    wire.coil(405, True)
    assert (battery.current_a, battery.limit_v) == pytest.approx((current_a, set_v), abs=0.002)
    assert wire.read(508) == [ea_counts(abs(current_a), 120)]
    assert wire.read(505, 2) == [0, 0x0C83 | (current_a > 0) << 12]
    assert float(wire.text("MEAS:ARR?").split(", ")[1].removesuffix("A")) == pytest.approx(-current_a, abs=0.002)


def test_ea_passes_no_current_without_a_power_limit():
    battery = Battery(output_on=False)
    wire = ea_in_remote(battery)
    wire.write(498, 0)
    wire.coil(405, True)
    assert (battery.output_on, battery.current_a) == (True, 0)


def test_ea_stays_off_after_an_over_voltage_until_it_is_acknowledged():
    battery = Battery()
    wire = ea_in_remote(battery)
    wire.write(550, ea_counts(3.6, 80))
    wire.read(507)
    assert not battery.output_on
    assert wire.read(505, 2) == [1, 0x8803]
    assert [wire.coil(405, True), wire.coil(411, True), wire.coil(405, True)] == [4, None, None]


@pytest.mark.parametrize(
    ("armed", "off_after_remote", "speed", "ends_on"),
    [(True, True, 1, False), (True, True, 10, False), (True, False, 1, True), (False, True, 1, True)],
)
def test_ea_watchdog_cuts_the_output_only_if_told_to(tmp_path, armed, off_after_remote, speed, ends_on):
    async def abandon():
        battery = Battery()
        async with (
            serve_emulator("ea-psb", battery, pty_link=tmp_path / "tty", speed=speed) as served,
            connected(served.port) as (reader, write),
        ):

            async def exchange(request, reply_bytes):
                write(rtu(bytes.fromhex(request)))
                return await reader.readexactly(reply_bytes)

            await exchange("00 05 01 92 FF 00", 8)
            await exchange("00 05 01 A9 " + ("00 00" if off_after_remote else "FF 00"), 8)
            write(b"SYST:COMM:MON:TIM 3\nSYST:COMM:MON:ACT " + (b"ON\n" if armed else b"OFF\n"))
            for _ in range(3):
                await exchange("00 03 01 F9 00 02", 9)
                await asyncio.sleep(2.9 / speed)
            assert battery.output_on
            await asyncio.sleep(0.2 / speed)
            assert battery.output_on == ends_on
            assert (await exchange("00 03 01 F9 00 02", 9))[6] & 0x1F == (0x1C if armed else 3)

    run_in_virtual_time(abandon())


def test_ea_closes_an_idle_socket_after_five_seconds():
    async def idle():
        async with serve_emulator("ea-psb", Battery(), tcp_port=0) as served, connected(served.port) as (reader, write):
            await asyncio.sleep(4)
            write(b"SYST:LOCK?\n")
            return await reader.read(), asyncio.get_running_loop().time()

    assert run_in_virtual_time(idle()) == (b"OFF\n", pytest.approx(9))


@pytest.mark.parametrize(
    ("model_id", "current_range", "current_a", "voltage_counts"),
    [(60062, 0, 0.1, 370), (60065, 0, 0.01, 3700), (60121, 0, 1, 370), (60125, 0, 0.01, 3700), (60125, 1, 0.1, 3700)],
)
def test_riden_scales_by_model(model_id, current_range, current_a, voltage_counts):
    battery = Battery()
    wire = Wire("riden-rd60xx", battery, model_id=model_id)
    wire.write(20, current_range)
    wire.write(8, 5000, 100)
    assert battery.current_a == pytest.approx(-current_a)
    assert wire.read(10, 2) == [voltage_counts, 100]


def test_riden_trips_guards_its_calibration_and_shows_a_missing_probe():
    battery = Battery(temperature_c=None)
    wire = Wire("riden-rd60xx", battery)
    assert [wire.write(55, 1), wire.write(9, 7000), wire.write(82, 360)] == [2, 3, None]
    assert wire.read(16, 3) == [1, 0, 0]
    assert not battery.output_on
    assert wire.read(34, 2) == [1, 191]


def test_pzem_shows_no_direction_nor_small_currents_and_puts_low_words_first():
    def registers(current_a):
        return Wire("pzem-017", Battery((100.0,), current_a)).read(1, 3, function=4)

    assert registers(70) == registers(-70) == [7000, 70000 - 0x10000, 1]
    assert registers(0.015) == [0, 0, 0]


def test_pzem_clears_its_energy_and_moves_to_a_new_address():
    battery = Battery((10.0,), 1, time_s=0)
    wire = Wire("pzem-017", battery)
    wire.read(0, 8, function=4)
    battery.time_s = 3600
    assert wire.read(4, function=4) == [10]
    assert wire.send(rtu(b"\x01\x42")) == rtu(b"\x01\x42")
    wire.write(2, 9)
    assert wire.send(rtu(b"\x01\x42")) == b""
    assert wire.modbus(4, 4, 1, address=9) == b"\x02\x00\x00"


def test_jk_addresses_count_bytes():
    wire = Wire("jk-bms", Battery((3.1, 3.2, 3.3)))
    assert wire.read(0x1200, 3)[1] == wire.read(0x1202)[0] == 3200
    assert wire.read(0x1240, 2) == [0, 0b111]
    assert [wire.modbus(3, *request) for request in ((0x1201, 1), (0x1200, 124), (0x1300, 20), (0, 1))] == [2] * 4
    assert wire.modbus(4, 0x1200, 1) == wire.modbus(6, 0x1070, 0) == 1


def test_jk_switches_each_fet():
    battery = Battery()
    wire = Wire("jk-bms", battery)
    wire.send(bytes.fromhex("01 10 10 70 00 02 04 00 00 00 00 39 4B"))
    assert (battery.fets, wire.read(0x12C0)) == ((False, True), [0x0001])
    wire.send(bytes.fromhex("01 10 10 74 00 02 04 00 00 00 00 38 B8"))
    assert (battery.fets, wire.read(0x1070, 4)) == ((False, False), [0] * 4)


def test_a_gauge_counts_charge_from_its_own_start():
    battery = Battery(demand_a=10, time_s=0)
    wire = Wire("pace-bms", battery)
    wire.read(0, 5)
    battery.time_s = 3600
    assert wire.read(0, 5)[2:] == [40, 100, 4000]


def test_daly_sign_is_the_units_own_and_padding_is_ignored():
    request = bytes.fromhex("A5 40 90 08") + b"\xaa" * 8
    request += bytes([sum(request) & 0xFF])
    for positive_current, raw in (("discharge", 30020), ("charge", 29980)):
        reply = Wire("daly", Battery(demand_a=2), positive_current=positive_current).send(request)
        assert struct.unpack_from(">H", reply, 8) == (raw,)


def test_jbd_flags_an_unknown_command():
    assert Wire("jbd", Battery()).send(bytes.fromhex("DD A5 09 00 FF F7 77")) == bytes.fromhex("DD 09 80 00 FF 80 77")


@pytest.mark.parametrize(
    ("profile", "widen"), [("rigol-dl3000", "CURR:RANG 40"), ("siglent-sdl1000x", "CURR:IRANG 30")]
)
def test_a_load_starts_in_its_low_range(profile, widen):
    battery = Battery(output_on=False)
    wire = Wire(profile, battery)
    for line in ("CURR 1", "INP ON", "CURR 10"):
        assert wire.text(line) == ""
    assert (battery.current_a, wire.text("SYST:ERR?")) == (1, '-222,"Data out of range"')
    assert wire.text(f"{widen};:CURR 10;:MEAS:CURR?;VOLT?") == "10.000000;3.700000"


def test_a_load_holds_a_power_and_trips_above_its_rating():
    battery = Battery((20.0,))
    wire = Wire("rigol-dl3000", battery)
    assert wire.send(b"FUNC POW;POW 50;FUNC?\r\n") == b"CP\r\n"
    assert battery.current_a == 2.5
    wire.text("FUNC CURR;CURR:RANG MAX;LEV 20;:MEAS:POW?")
    assert wire.text("STAT:QUES:COND?;:INP?") == "8;0"


def test_a_load_shows_no_charge():
    assert Wire("rigol-dl3000", Battery(demand_a=-1)).text("MEAS:CURR?") == "0.000000"


def test_bk_needs_remote_first():
    wire = Wire("bk-8600", Battery())
    wire.text("INP OFF")
    assert wire.text("INP?") == "1"
    assert wire.text("SYST:REM;:INP OFF;INP?") == "0"


def test_siglent_can_drop_commands():
    wire = Wire("siglent-sdl1000x", Battery(), drop_every=2)
    wire.text("CURR 1")
    wire.text("CURR 2")
    assert wire.text("CURR?") == "1.000000"


@pytest.mark.parametrize("misspelt", ["MEAS:VOLTS?", "MEASU:VOLT?", "VOLT:MEAS?", "MEAS:VOLT"])
def test_a_misspelt_header_only_queues_an_error(misspelt):
    wire = Wire("bk-8600", Battery())
    assert [wire.text(line) for line in (misspelt, "SYST:ERR?", "SYST:ERR?")] == [
        "",
        '-113,"Undefined header"',
        '0,"No error"',
    ]


def test_keithley_drains_a_cell_when_off_unless_its_relay_opens():
    battery = Battery()
    wire = Wire("keithley-2400", battery)
    assert wire.text(":OUTP OFF;:OUTP?") == "0"
    assert 0 < battery.current_a < 0.01
    wire.text(":OUTP:SMOD HIMP")
    assert not battery.output_on


def test_keithley_does_not_answer_a_read_when_off_and_a_measure_switches_it_on():
    battery = Battery(output_on=False)
    wire = Wire("keithley-2400", battery)
    assert wire.text(":READ?") == ""
    assert wire.text(":SYST:ERR?").startswith("803,")
    assert wire.text(":FORM:ELEM CURR,VOLT;:MEAS:VOLT?") == "+3.700000E+00,+0.000000E+00"
    assert battery.output_on


def test_keithley_voltage_limit_stops_a_charge_drains_a_cell_above_it_and_is_no_floor():
    battery = Battery()
    wire = Wire("keithley-2400", battery)
    assert int(float(wire.text(":FORM:ELEM STAT;:SENS:VOLT:PROT 3.7;:SOUR:CURR 1;:READ?"))) & 8
    assert battery.limit_v == 3.7
    wire.text(":SENS:VOLT:PROT 3.6")
    assert battery.current_a == 1.05
    wire.text(":SENS:VOLT:PROT 4.2;:SOUR:CURR -1;:SOUR:CURR -1.1")
    assert (battery.current_a, battery.limit_v) == (1, None)


@pytest.mark.parametrize(
    ("profile", "cells", "settings", "named"),
    [
        ("pace-bms", 17, {}, "at most 16 cells"),
        ("riden-rd60xx", 1, {"model_id": 1}, "model_id"),
        ("jk-bms", 1, {"address": 300}, "address"),
        ("ea-psb", 1, {"nominal_v": 0}, "nominal_v"),
        ("lines", 1, {"fields": {"voltage_v": {"scale": 0}}}, "scale"),
        ("riden-rd60xx", 1, {"modelid": 60181}, "modelid: unknown key.*model_id"),
        ("mqtt", 1, {}, "riden-rd60xx"),
        ("rigol", 1, {}, "rigol-dl3000"),
    ],
)
def test_what_cannot_be_emulated_is_refused_with_its_cause(profile, cells, settings, named):
    with pytest.raises(InputError, match=named):
        Wire(profile, Battery((3.7,) * cells), **settings)
