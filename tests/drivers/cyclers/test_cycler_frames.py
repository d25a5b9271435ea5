"""Frames that others recorded or printed."""

import json

import pytest

from bms_drivers.cyclers import arbin_frames as cti
from bms_drivers.cyclers import neware_xml as bts
from bms_drivers.cyclers.maccor_json import Call, JsonFramer, result_of
from bms_drivers.cyclers.neware_clock import RowClock
from support.cyclers import HandCycler


@pytest.fixture
def frames(data_dir):
    every = json.loads((data_dir / "frames-cyclers.json").read_text())
    return lambda device: [frame for frame in every if frame["device"] == device]


def arbin_values(record):
    keys = ("channel", "status", "comm_failure", "test_time_s", "step_time_s", "voltage_v", "current_a")
    values = dict(zip(keys, record, strict=False))
    aux = {"aux_voltage": list(record.aux_voltages_v), "aux_temperature": list(record.temperatures_c)}
    return values | aux | {key: round(values[key], 4) for key in ("test_time_s", "step_time_s")}


def test_arbins_frames_decode_to_their_stated_values(frames):
    assert len(frames("arbin")) == 7
    for each in frames("arbin"):
        (frame,), stated = cti.CtiFramer().feed(bytes.fromhex(each["response"])), each["decoded"]
        request = bytes.fromhex(each["request"])
        if "cycler_sn" in stated:
            assert cti.decode_login(frame.body) == tuple(stated.values())
            assert cti.login_request("fake username", "fake passowrd") == request
        elif "command" in stated:
            assert cti.decode_stop(frame.body) == (stated["channel"], stated["result"])
            assert (cti.stop_request(13) == request) == (stated["command"] == "stop_schedule")
        else:  # values from CAN and SMBus are only stepped over
            channels = stated.get("channels", [stated])
            wanted = [{key: value for key, value in one.items() if key not in ("can", "smb")} for one in channels]
            assert list(map(arbin_values, cti.decode_channels(frame.body))) == wanted
            assert "channels" not in stated or cti.read_request(cti.ALL_CHANNELS) == request


def test_newares_frames_decode_to_their_stated_values(frames):
    assert len(frames("neware")) == 8
    for each in frames("neware"):
        (reply,), stated = bts.XmlFramer().feed(each["response"].encode()), each["decoded"]
        command = stated["cmd"].removesuffix("_resp").replace("donw", "down")
        assert bts.answers(command, reply)
        if command == "getdevinfo":
            assert [f"27-{name}" for name in bts.decode_addresses(reply)] == stated["channels"]
        elif command == "inquire":
            names = [channel["dev"][3:-2] for channel in stated["channels"]]
            found = bts.elements_by_channel(reply, "inquire", names[::-1])
            for name, channel in zip(names, stated["channels"], strict=True):
                state, values = channel["workstatus"], (channel["voltage_v"], -channel["current_a"])
                assert bts.decode_status(found[name])[:5] == (
                    state,
                    state == "working",
                    *values,
                    channel["total_time_s"],
                )
        elif command == "inquiredf":
            assert bts.decode_log(reply.find("list/chl")) == (stated["testid"], stated["count"])
        elif command == "download":
            test, rows = bts.decode_rows(reply, 219576)
            decoded = [(row.number, row.step_time_s, row.voltage_v, -row.current_a) for row in rows]
            assert (test, decoded) == (143, [tuple(record.values()) for record in stated["records"]])
            clock = RowClock(rows[0], 0.0)
            for row in rows[1:]:
                clock.advance(row)
            assert clock.time_s == pytest.approx(66.4)
        else:
            assert reply.findtext(".//stop" if command == "stop" else "result") == stated["result"]


def test_maccors_examples_decode_to_their_stated_values(frames):
    assert len(frames("maccor")) == 5
    for each in frames("maccor"):
        params = json.loads(each["request"])["params"]
        call = Call((params["FClass"], params["FNum"]), params["Chan"], params.get("Len"))
        assert call.encode().decode() == each["request"]
        as_printed = json.dumps(json.loads(each["response"]), indent=2).replace("\n", "\r\n")
        for text in (each["response"], as_printed):
            (message,) = JsonFramer().feed(text.encode())
            assert call.fits(message)
            assert result_of(message).items() >= each["decoded"].items()


async def test_the_arbin_driver_reads_the_captured_channel(lab, frames):
    login, channel = (bytes.fromhex(each["response"]) for each in frames("arbin")[:2])
    wire = await lab.wire(HandCycler("arbin"))
    wire.instrument.answer = lambda request: login if request[12] == 1 else channel
    reading = await lab.device("arbin", wire.port, 14).read()
    assert (reading.voltage_v, reading.current_a, reading.time_s) == pytest.approx((3.45646, 0, 2.5432), abs=1e-4)


async def test_the_neware_driver_starts_at_the_last_captured_row_with_discharge_positive(lab, frames):
    replies = {each["decoded"]["cmd"]: each["response"].encode() for each in frames("neware")}
    replies["download_resp"] = replies["donwload_resp"]
    wire = await lab.wire(HandCycler("neware"))
    wire.instrument.answer = lambda request: replies[request.decode().split("cmd>")[1][:-2] + "_resp"]
    row = await lab.device("neware", wire.port, 2).read()
    assert (row.row, row.voltage_v, row.current_a) == pytest.approx((219585, 3.4999557, 0.00029505), abs=1e-7)


def test_the_arbin_emulator_answers_the_published_requests_with_replies_of_their_length(frames):
    cycler = HandCycler("arbin", 16, username=None)
    login, channel, stop = frames("arbin")[:3]
    for each in (login, channel):
        reply, published = cycler.answer(bytes.fromhex(each["request"])), bytes.fromhex(each["response"])
        assert (len(reply), reply[:24]) == (len(published), published[:24])
    assert cycler.answer(bytes.fromhex(stop["request"])) == bytes.fromhex(stop["response"])
    assert [battery.output_on for battery in cycler.batteries] == [index != 13 for index in range(16)]
