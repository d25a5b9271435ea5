"""Split, merged, corrupted and oversized input, through the same buffering that a port feeds."""

import asyncio
import json
import math
import struct
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_drivers.daly import DALY
from bms_drivers.jbd import JBD
from bms_drivers.lines import LineStream
from bms_drivers.links.bus import MAX_BUFFER_BYTES, Bus, Peer
from bms_drivers.links.framing import DAMAGED
from bms_drivers.links.settings import TcpAddress
from bms_drivers.modbus.framing import MBAP, RTU
from bms_drivers.modbus.plan import Plan
from bms_drivers.modbus.profile import RAW_RANGES, ModbusProfile, Register
from bms_drivers.modbus.registers import pack, unpacker
from bms_drivers.scpi.framing import NUMBERS, SCPI, parse_numbers
from bms_drivers.streams.inbox import Inbox
from bms_drivers.streams.samples import MAX_SAMPLE_BYTES, SampleError, SampleParser, StreamSettings
from support.scripted import daly_frame, jbd_frame, with_crc

NOWHERE = TcpAddress("127.0.0.1", 1)  # never opened
CUTS = st.lists(st.integers(0, 600), max_size=12)
NUMBER = st.floats(-1e9, 1e9)


def pieces(data, cuts):
    return [data[a:b] for a, b in pairwise([0, *sorted(cuts), len(data)]) if data[a:b]]


def framed(framing, data):
    """A reply that carries 8 bytes of `data`: its frame, its shape and its payload."""
    pdu, text = bytes([3, 8]) + data, str(int.from_bytes(data)).encode()
    return {
        RTU: (with_crc(b"\x00" + pdu), (3, 8), pdu),
        MBAP: (bytes([0, 7, 0, 0, 0, 11, 0]) + pdu, 7, pdu),
        JBD: (jbd_frame(4, data), 4, b"\x00" + data),
        DALY: (daly_frame(0x90, data), 0x90, data),
        SCPI: (text + b"\r\n", NUMBERS, text),
    }[framing]


def feed(framing, shapes, chunks):
    """The payloads that a bus which is owed `shapes` takes from `chunks`."""
    payloads = []

    def take(buffer, owed):
        assert len(buffer) <= MAX_BUFFER_BYTES + 4096
        reply = framing.take(buffer, owed)
        payloads.extend([reply.payload] if reply and reply.shape != DAMAGED else [])
        return reply

    async def run():
        bus = Bus(NOWHERE, framing._replace(take=take))
        bus._loop = asyncio.get_running_loop()
        for shape in shapes:
            bus.peer(0).owe(shape, 0.0)
        for chunk in chunks:
            bus.received(chunk)

    asyncio.run(run())
    return payloads


def each(*framings):
    return pytest.mark.parametrize("framing", framings, ids=lambda framing: framing.name)


DATA = st.binary(min_size=8, max_size=8) | st.lists(
    st.sampled_from(b"\0\1\3\4\x08\x77\x83\xa5\xdd"), min_size=8, max_size=8
).map(bytes)


@each(RTU, MBAP, JBD, DALY, SCPI)
@given(st.lists(DATA, min_size=1, max_size=6), CUTS, st.sampled_from([b"", b"~250B46900000FD94\r"]))
def test_frames_come_out_whole_however_they_are_split_or_merged(framing, datas, cuts, between):
    frames, shapes, payloads = zip(*(framed(framing, data) for data in datas), strict=True)
    assert feed(framing, shapes, pieces(between.join(frames), [cut % 90 for cut in cuts])) == list(payloads)


@each(RTU, JBD, DALY)
@given(DATA, st.integers(0, 20), st.integers(1, 255), CUTS)
def test_a_corrupted_byte_never_gives_other_data(framing, data, index, change, cuts):
    frame, shape, payload = framed(framing, data)
    damaged = bytearray(frame)
    damaged[index % len(frame)] ^= change
    assert set(feed(framing, [shape], pieces(bytes(damaged), [cut % 15 for cut in cuts]))) <= {payload}


@each(RTU, MBAP, JBD, DALY, SCPI)
@given(st.binary(max_size=600), CUTS)
def test_any_bytes_are_survived(framing, junk, cuts):
    frame, shape, payload = framed(framing, b"12345678")
    flush = b"\xfe" * 300 + b"\n"  # outlasts any frame that the junk may have begun
    assert feed(framing, [shape] * 300, [*pieces(junk, cuts), flush, frame])[-1] == payload


@each(RTU, MBAP, JBD, DALY, SCPI)
@pytest.mark.parametrize("filler", [b"7", b"\xfe", b"7,"])
def test_oversized_input_is_dropped_in_bounded_memory(framing, filler):
    frame, shape, payload = framed(framing, b"12345678")
    assert feed(framing, [shape] * 2, [filler * 2048] * 20 + [b"7\n", frame]) == [payload]


@given(st.lists(NUMBER, min_size=1, max_size=5), st.sampled_from(["{!r}", "{:+.17E}", " {!r} V"]))
def test_scpi_numbers_read_back_exactly(values, form):
    assert [number.value for number in parse_numbers(",".join(map(form.format, values)).encode())] == values


@given(st.text("0123456789+-.eE,; VAm_\xb2", max_size=20))
def test_scpi_gives_finite_numbers_or_none(text):
    assert all(value is None or math.isfinite(value) for value, _ in parse_numbers(text.encode("latin-1")) or [])


def stream(chunks):
    async def run():
        lines, inbox = LineStream(NOWHERE), Inbox("test", StreamSettings(), period_s=1)
        lines._loop = asyncio.get_running_loop()
        lines.inboxes.add(inbox)
        for chunk in chunks:
            lines.received(chunk)
            assert len(lines._partial) <= MAX_SAMPLE_BYTES + 1
        readings = []
        while not inbox.is_empty:
            readings.append(await inbox.take(""))
        return [(reading.current_a, reading.voltage_v) for reading in readings]

    return asyncio.run(run())


@given(st.lists(st.tuples(NUMBER, NUMBER), max_size=8), CUTS, st.sampled_from(["\n", "\r\n", "\r"]), st.booleans())
def test_streamed_samples_come_out_whole_however_they_are_split(samples, cuts, end, as_json):
    rows = [json.dumps({"current_a": a, "voltage_v": v}) if as_json else f"{a!r},{v!r}" for a, v in samples]
    assert stream(pieces(end.join(["current_a,voltage_v", *rows, ""]).encode(), cuts)) == samples


def test_no_part_of_an_oversized_line_is_a_sample():
    assert stream([b"current_a,voltage_v\n", *[b"0" * 4096] * 40, b"1,2\n3,4\n"]) == [(3, 4)]


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["current_a", "voltage_v", "cell_voltage_v", "cell1_v", "x"]), inner)
    ),
    max_leaves=6,
)


@given(st.binary() | JSON.map(lambda value: json.dumps(value).encode()) | st.just(b"[" * 60_000))
def test_any_line_gives_finite_numbers_or_is_refused(line):
    try:
        readings = SampleParser(StreamSettings(columns=("current_a", "voltage_v"))).parse(line)
    except SampleError:
        return
    for reading in readings:
        values = (reading.current_a, reading.voltage_v, *reading.cell_voltage_v)
        assert all(value is None or (type(value) is float and math.isfinite(value)) for value in values)


REGISTERS = st.builds(
    Register,
    address=st.integers(0, 75).map(lambda pair: 2 * pair),
    table=st.sampled_from(["holding", "input"]),
    type=st.sampled_from(["u16", "i16", "u32", "i32"]),
    word_order=st.sampled_from(["high_first", "low_first"]),
)


@given(REGISTERS, st.data())
def test_a_packed_value_unpacks_to_itself(register, data):
    raw = data.draw(st.integers(*RAW_RANGES[register.type]))
    assert unpacker(register, 2)(b"?" + pack(register, raw) * 2, 1) == (raw, raw)


@given(
    st.lists(st.tuples(REGISTERS, st.integers(1, 90)), min_size=1, max_size=5), st.integers(0, 20), st.integers(2, 125)
)
def test_a_plan_finds_every_value_in_its_replies(wanted, max_gap, max_count):
    def memory(table, address, count):
        return struct.pack(f">{count}H", *range(address + 1000 * (table == "input"), 5000)[:count])

    fields = {"voltage_v": {"address": 0}}
    plan = Plan(ModbusProfile(driver="modbus", fields=fields, max_gap=max_gap, max_count=max_count), wanted)
    data = b"".join(memory(*block) for block in plan.blocks)
    assert all(block.size <= max_count for block in plan.blocks)
    for register, count in wanted:
        expected = memory(register.table, register.address, count * register.words)
        assert data[plan.locate(register, count).offset :].startswith(expected)


@given(st.lists(st.tuples(st.sampled_from("ab"), st.booleans()), max_size=20))
def test_a_reply_that_may_still_come_is_always_owed(requests):
    peer = Peer()
    for shape, _ in requests:
        peer.owe(shape, 0.0)
    coming = [shape for shape, is_answered in requests if is_answered]
    while coming:
        assert all(peer.owed.count(shape) >= coming.count(shape) for shape in "ab")
        assert peer.settle(coming.pop(0), 0.0)
