"""Given the battery that a real device saw, its emulator sends the bytes that the device sent."""

import json

import pytest

from support.emulators import Battery, Wire


@pytest.fixture(scope="module")
def frames(data_dir):
    entries = json.loads((data_dir / "frames.json").read_text())

    def matching(device, key):
        found = [
            (bytes.fromhex(entry["request"] or ""), bytes.fromhex(entry["response"]), entry["decoded"])
            for entry in entries
            if entry["device"] == device and key in entry["decoded"]
        ]
        assert found
        return found

    return matching


def volts(cells_mv):
    return tuple(cell_mv / 1000 for cell_mv in cells_mv)


@pytest.mark.parametrize(("device", "profile"), [("jbd", "jbd"), ("jk-modbus", "jk-bms")])
def test_cell_voltages(frames, device, profile):
    for request, reply, decoded in frames(device, "cells_mv"):
        assert Wire(profile, Battery(volts(decoded["cells_mv"]))).send(request) == reply


def test_jbd_basic_information_but_for_the_boards_own_history(frames):
    for request, reply, real in frames("jbd", "voltage_v"):
        first_probe_c = next(iter(real["temps_c"]), None)
        battery = Battery((3.3,) * real["cell_count"], -real["current_a"], first_probe_c, voltage_v=real["voltage_v"])
        gauge = {"gauge_capacity_ah": real["nominal_ah"], "gauge_soc": real["remaining_ah"] / real["nominal_ah"]}
        wire = Wire("jbd", battery, board_2018=reply[1] == 0xA5, **gauge)
        ours = wire.send(request)
        assert ours[:3] == reply[:3]
        assert ours[4:12] == reply[4:12]  # voltage, current and both capacities
        assert ours[25] == reply[25]  # cell count
        if first_probe_c is None:
            assert ours[26] == reply[26] == 0
        else:
            assert ours[27:29] == reply[27:29]
        if real["extra_bytes"]:
            assert ours[-12:-3] == reply[-12:-3]


def test_jbd_fet_commands(frames):
    meant = {"charge off, discharge on": (False, True), "discharge off, charge on": (True, False)}
    battery = Battery()
    wire = Wire("jbd", battery)
    for request, reply, decoded in frames("jbd", "ack"):
        assert wire.send(request) == reply
        assert battery.fets == meant.get(decoded["meaning"], (True, True))


def test_jbd_reports_a_fet_switched_off_by_software(frames):
    (request, reply, _), *_ = (frame for frame in frames("jbd", "voltage_v") if frame[2]["protection_bits"])
    wire = Wire("jbd", Battery())
    wire.send(frames("jbd", "ack")[0][0])
    ours = wire.send(request)
    assert (ours[20:22], ours[24]) == (reply[20:22], reply[24])


def test_daly_pack_values(frames):
    for request, reply, real in frames("daly", "current_raw"):
        battery = Battery((real["voltage_v"],), real["raw_minus_30000_a"])
        assert Wire("daly", battery, gauge_soc=real["soc_pct"] / 100).send(request) == reply


def test_daly_leaves_an_earlier_reply_in_its_spare_bytes(frames):
    pack = next(frame for frame in frames("daly", "current_raw") if frame[2]["soc_pct"] == 88.8)
    cell_range, temperature_range = frames("daly", "max_mv")[-1], frames("daly", "max_c")[0]
    cells_mv = [3326] + [3327] * 13 + [3328, 3327]
    wire = Wire("daly", Battery(volts(cells_mv), 2.1, 15.0), gauge_soc=0.888)
    for request, reply, _ in (pack, cell_range, temperature_range):
        assert wire.send(request) == reply


def test_daly_sends_sixteen_cell_frames_and_two_of_temperatures(frames):
    (cells_request, cells_reply, real), temperatures = frames("daly", "frame_numbers")
    state_request, _, state = frames("daly", "life_byte")[0]
    gauge = {"gauge_capacity_ah": state["remaining_mah"] / 1000, "gauge_soc": 1}
    wire = Wire("daly", Battery(volts(real["slots_mv"][:16]), 0.0, 15.0), **gauge)
    wire.send(state_request)  # which left its last byte in every frame that follows
    assert wire.send(cells_request) == cells_reply
    assert wire.send(temperatures[0]) == temperatures[1]


def test_pzem(frames):
    for request, reply, real in frames("pzem-017", "energy_wh"):
        battery = Battery((10.0,), 1.0, time_s=0)
        wire = Wire("pzem-017", battery)
        wire.send(request)
        battery.time_s = 360 * real["energy_wh"] + 1
        wire.send(request)
        battery.cell_voltage_v, battery.demand_a = (real["voltage_v"],), real["current_a"]
        assert wire.send(request) == reply
    for request, reply, _ in frames("pzem-017", "exception"):
        assert wire.send(request) == reply


def test_jk(frames):
    wire = Wire("jk-bms", Battery((3.33,) * 16, 12.5))
    for key in ("voltage_mv", "current_ma", "wrote"):
        ((request, reply, _),) = frames("jk-modbus", key)
        assert wire.send(request) == reply
    read = frames("jk-modbus", "voltage_mv")[0][0]
    assert wire.send(read[:-1] + b"\0") == frames("jk-modbus", "exception")[0][1]


def test_riden(frames):
    wire = Wire("riden-rd60xx", Battery())
    ((request, reply, _),) = frames("riden-rd6006", "wrote")
    assert wire.send(request) == reply
    ((request, reply, real),) = frames("riden-rd6006", "ovp_v")
    scales = {"m0_v": 100, "m0_a": 1000, "ovp_v": 100, "ocp_a": 1000}
    wire.write(80, *(round(real[name] * scale) for name, scale in scales.items()))
    assert wire.send(request) == reply


def test_ea_psb(frames):
    remote_on, remote_off, half_current = frames("ea-psb", "wrote")
    ((values_request, values_reply, real),) = frames("ea-psb", "voltage_pct")
    voltage_v, current_a = 0.8 * real["voltage_pct"], 1.7 * real["current_pct"]
    nominal = {"nominal_a": 170, "nominal_w": voltage_v * current_a / (real["power_pct"] / 100)}
    wire = Wire("ea-psb", Battery((voltage_v,), -current_a), address=1, **nominal)
    assert wire.send(values_request) == values_reply
    for request, reply, _ in (*frames("ea-psb", "nominal_v"), remote_on, half_current, remote_off):
        assert wire.send(request) == reply
    in_local, denied = frames("ea-psb", "exception")
    assert Wire("ea-psb", Battery(), address=1, panel_local=True).send(in_local[0]) == in_local[1]
    assert wire.send(bytes.fromhex("01 05 01 95 00 00 DC 1A")) == denied[1]


def test_ea_psb_over_modbus_tcp(frames):
    ((request, reply, _),) = frames("ea-psb-tcp", "nominal_v")
    assert Wire("ea-psb", Battery((3.7,) * 96), over_tcp=True).send(request) == reply


def test_keithley(frames):
    setups = (":SOUR:FUNC CURR;CURR 1.001", ":SOUR:FUNC VOLT")
    for setup, (request, reply, real) in zip(setups, frames("keithley-2400", "text"), strict=True):
        battery = Battery((real["voltage_v"],), time_s=real["time_s"])
        wire = Wire("keithley-2400", battery)
        wire.text(f'{setup};:SENS:FUNC:OFF "CURR"')
        battery.demand_a = 0.0  # neither capture is in compliance
        assert wire.send(request) == reply
