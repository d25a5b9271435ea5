"""Properties of the slcan, DBC, VE.Direct and BQ79616 parsers."""

import contextlib

import cantools
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_drivers import InputError
from bms_drivers.bq79616 import frames, results
from bms_drivers.bq79616.settings import StackOptions
from bms_drivers.can.dbc import Dbc, FrameId
from bms_drivers.can.latest import Latest
from bms_drivers.can.settings import Sources
from bms_drivers.can.slcan import FrameReader
from bms_drivers.can.taps import find_taps
from bms_drivers.links.framing import DAMAGED
from bms_drivers.vedirect.blocks import BlockReader, reading_of
from bms_simulators.emulators.can.adapter import Frame
from support.emulators import rtu
from support.senders import PACK_DBC, PACK_FIELDS, slcan, ve_block

noise = st.binary(max_size=200)
piece_bytes = st.integers(1, 40)
can_frames = st.tuples(st.integers(0, 0x7FF), st.binary(max_size=8), st.booleans())
live_blocks = st.fixed_dictionaries({"V": st.integers(0, 99_999), "I": st.integers(-(10**6), 10**6)})


@pytest.fixture(scope="module")
def dbc_path(tmp_path_factory):
    return tmp_path_factory.mktemp("dbc") / "made.dbc"


def fed(reader, data, size):
    return [item for start in range(0, len(data), size) for item in reader.feed(data[start : start + size])]


@given(noise, st.lists(can_frames, min_size=1, max_size=5), st.sampled_from([b"\r", b"EA5F\r", b"\r\n"]), piece_bytes)
def test_slcan_frames_are_found_after_any_noise_however_they_are_split(before, sent, ending, size):
    data = before + b"\r" + b"".join(slcan(*frame)[:-1] + ending for frame in sent)
    assert fed(FrameReader(), data, size)[-len(sent) :] == [(FrameId(n, wide), payload) for n, payload, wide in sent]


@given(can_frames, st.integers(1, 26))
def test_an_slcan_frame_that_was_cut_short_is_dropped(frame, lost):
    assert FrameReader().feed(slcan(*frame)[: -1 - lost] + b"\r") == []


@given(st.integers(0, 2**29 - 1), st.binary(min_size=9, max_size=64))
def test_can_fd_frames_keep_their_data(identifier, payload):
    ((frame_id, data),) = FrameReader().feed(Frame(identifier, payload, True).text())
    assert (frame_id, data[: len(payload)]) == (FrameId(identifier, True), payload)


@given(
    st.integers(0, 63), st.integers(1, 64), st.booleans(), st.sampled_from("+-"), st.binary(min_size=16, max_size=16)
)
def test_a_signal_decodes_as_in_its_whole_message_and_never_from_a_short_frame(
    dbc_path, start, bits, intel, sign, data
):
    text = f'VERSION ""\nBO_ 1 M: 16 N\n SG_ S : {start}|{bits}@{intel:d}{sign} (1,0) [0|0] "" N\n'
    dbc_path.write_text(text)
    signal, message = Dbc(dbc_path).signal("S"), cantools.database.load_string(text, "dbc").messages[0]
    for length in range(17):
        assert signal.raw(data[:length]) == message.decode(data[:length], allow_truncated=True).get("S")


@given(
    st.integers(0, len(PACK_DBC)),
    st.integers(0, 6),
    st.text('0123456789 :|@+-Mm"();.e\n', max_size=5),
    st.binary(max_size=9),
)
def test_a_damaged_dbc_is_refused_or_decodes_any_frame(dbc_path, at, lost, added, data):
    dbc_path.write_text(PACK_DBC[:at] + added + PACK_DBC[at + lost :])
    with contextlib.suppress(InputError):
        latest = Latest(find_taps(Sources(**PACK_FIELDS), Dbc(dbc_path), 4), 1.0, None)
        for frame_id in latest.frame_ids:
            latest.hear(frame_id, data, 0.0)
        assert len(latest.take(0.0).cell_voltage_v) == 4


@given(noise, st.lists(live_blocks, min_size=2, max_size=5), piece_bytes)
def test_noise_costs_vedirect_one_block_at_most(before, sent, size):
    blocks = fed(BlockReader(), before + b"".join(ve_block(**fields) for fields in sent), size)
    readings = [reading_of(block) for block in blocks[1 - len(sent) :]]
    assert [(each.voltage_v, each.current_a) for each in readings] == [
        (f["V"] / 1000, -f["I"] / 1000) for f in sent[1:]
    ]


@given(live_blocks, st.integers(0, 1000))
def test_a_hex_message_may_interrupt_a_vedirect_block_anywhere(fields, at):
    block = ve_block(**fields)
    at %= len(block) - 1
    assert BlockReader().feed(block[:at] + b":A0102000543\n" + block[at:]) == [{k: str(v) for k, v in fields.items()}]


def test_every_value_of_the_vedirect_check_byte_is_taken():
    by_check = {(block := ve_block(V=1, X="A" * n))[-1]: block for n in range(256)}
    assert all(BlockReader().feed(by_check[value] * 2)[1]["V"] == "1" for value in range(256))


@given(live_blocks, st.integers(0, 1000), st.integers(1, 255))
def test_one_wrong_byte_gives_vedirect_no_other_value(fields, at, flip):
    damaged = bytearray(ve_block(PID="0x203", **fields))
    damaged[at % len(damaged)] ^= flip
    for block in filter(None, BlockReader().feed(bytes(damaged))):
        assert all(block.get(label, str(value)) == str(value) for label, value in fields.items())


@pytest.mark.parametrize("cut", [b"\r\nV\t128", b"\r\nI"])
def test_a_cut_vedirect_block_is_refused_even_if_the_sum_comes_out_right(cut):
    joined = cut + ve_block(V=12800, I=5)[:-1]
    assert BlockReader().feed(joined + bytes([-sum(joined) % 256])) == [None]


def reply_of(device, data):
    return frames.read(device, 0x568, len(data)).shape, rtu(bytes([len(data) - 1, device, 5, 0x68]) + data)


@given(noise, st.integers(0, 63), st.binary(min_size=1, max_size=128), st.integers(0, 20), piece_bytes)
def test_a_stacks_reply_is_found_after_noise_and_a_cut_copy(before, device, data, copied, size):
    shape, frame = reply_of(device, data)
    stream, buffer, taken = before + frame[: min(copied, len(frame) - 3)] + frame, bytearray(), []
    for start in range(0, len(stream), size):
        buffer += stream[start : start + size]
        while reply := frames.take_frame(buffer, {0: [shape]}):
            taken.append(reply)
    assert [reply.payload for reply in taken if reply.shape != DAMAGED] == [data]


@given(st.binary(min_size=1, max_size=54), st.integers(0, 1000), st.integers(1, 255))
def test_one_wrong_byte_gives_a_stack_no_reply(data, at, flip):
    shape, frame = reply_of(1, data)
    damaged = bytearray(frame)
    damaged[at % len(frame)] ^= flip
    reply = frames.take_frame(damaged, {0: [shape]})
    assert reply is None or reply.shape == DAMAGED


@given(st.binary(min_size=54, max_size=54))
def test_any_block_of_results_decodes(block):
    assert all(cell_v is None or abs(cell_v) < 6.25 for cell_v in results.cell_voltages_v(block))
    assert all(probe_c > -273.15 for probe_c in results.temperatures_c(block, StackOptions(thermistors=(1, 8))))
