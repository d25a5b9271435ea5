"""Properties of the parsers on both ends of a cycler's link, and the bounds on a reply."""

import contextlib
import json
import math
import struct
from xml.etree.ElementTree import tostring

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_drivers.cyclers import arbin_frames as cti
from bms_drivers.cyclers import neware_xml as bts
from bms_drivers.cyclers.link import BadReplyError
from bms_drivers.cyclers.maccor_json import Call, JsonFramer
from bms_drivers.cyclers.neware_clock import RowClock
from support.cyclers import MAKES, HandCycler

PLACE = 'devtype="27" devid="21" subdevid="1" chlid="1"'
REQUESTS = {
    "neware": [
        bts.request("getdevinfo"),
        bts.request("inquire", bts.list_body([f"<inquire {PLACE}>true</inquire>"])),
        bts.request("inquiredf", bts.list_body([f"<chl {PLACE}/>"])),
        bts.request("download", f'<download {PLACE} startpos="1" count="9"/>'),
    ],
    "arbin": [cti.login_request("lab", ""), cti.read_request(-1), cti.stop_request(1)],
    "maccor": [Call((1, 2)).encode(), Call((4, 1), 0, 2).encode(), Call((4, 5), 0).encode()],
}
FRAMERS = {"neware": bts.XmlFramer, "arbin": cti.CtiFramer, "maccor": JsonFramer}

each_make = pytest.mark.parametrize("make", MAKES)
cuts = st.lists(st.floats(0, 1), max_size=8)
edits = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 6), st.binary(max_size=6)), max_size=4)


def pieces(data, shares):
    ends = sorted(int(share * len(data)) for share in shares)
    return [data[start:end] for start, end in zip([0, *ends], [*ends, len(data)], strict=True)]


def edited(data, changes):
    data = bytearray(data)
    for share, length, new in changes:
        at = int(share * len(data))
        data[at : at + length] = new
    return bytes(data)


def replies_of(make):
    return HandCycler(make, 2).answer(b"".join(REQUESTS[make]))


def messages(make, *chunks):
    framer = FRAMERS[make]()
    return [tostring(each) if make == "neware" else each for chunk in chunks for each in framer.feed(chunk)]


@each_make
@given(shares=cuts, noise=st.text("abc #\r\n\0", max_size=20))
def test_replies_are_the_same_however_they_are_split(make, shares, noise):
    data = replies_of(make)
    assert len(messages(make, data)) == len(REQUESTS[make])
    assert messages(make, *pieces(noise.encode() + data, shares)) == messages(make, data)


@each_make
@given(shares=cuts)
def test_an_emulator_answers_each_request_however_they_are_split(make, shares):
    cycler = HandCycler(make, 2)
    replies = map(cycler.answer, pieces(b"".join(REQUESTS[make]), shares))
    assert len(messages(make, *replies)) == len(REQUESTS[make])


@each_make
@given(changes=edits)
def test_an_emulator_answers_damaged_requests_soundly_or_not_at_all(make, changes):
    reply = HandCycler(make, 2).answer(edited(b"".join(REQUESTS[make]), changes))
    assert len(messages(make, reply)) <= len(REQUESTS[make])


@given(changes=edits)
def test_a_damaged_arbin_frame_is_refused_and_a_damaged_body_fails_in_one_way(changes):
    data = replies_of("arbin")
    sound = messages("arbin", data)
    with contextlib.suppress(BadReplyError):
        assert all(frame in sound for frame in messages("arbin", edited(data, changes)))
    for decode, frame in zip((cti.decode_login, cti.decode_channels, cti.decode_stop), sound, strict=True):
        with contextlib.suppress(BadReplyError):
            decode(edited(frame.body, changes))


@given(counts=st.lists(st.integers(0, 3) | st.just(65535), min_size=14, max_size=14), extras=st.binary(max_size=400))
def test_arbins_counts_never_lead_past_the_frame(counts, extras):
    body = struct.pack("<I1725x14H", 1, *counts) + extras
    with contextlib.suppress(BadReplyError):
        (record,) = cti.decode_channels(body)
        assert [len(record.aux_voltages_v), len(record.temperatures_c)] == counts[:2]
        assert 8 * sum(counts) <= len(extras)


@given(changes=edits, text=st.sampled_from(["nan", "1e999", "-inf", "", "--", "9" * 400, "0001-01-01 00:00:00"]))
def test_damaged_xml_gives_finite_numbers_or_none(changes, text):
    data = replies_of("neware")
    for key in (b"volt", b"current", b"testtime", b"atime", b"seqid", b"testid")[len(changes) :]:
        data = data.replace(b' %s="' % key, b' %s="%s" was_%s="' % (key, text.encode(), key))
    with contextlib.suppress(BadReplyError):
        for reply in bts.XmlFramer().feed(edited(data, changes)):
            bts.decode_addresses(reply)
            decoded = [*map(bts.decode_status, reply.iter()), *map(bts.decode_log, reply.iter())]
            values = [value for each in [*decoded, *bts.decode_rows(reply, 1)[1]] for value in each or ()]
            assert all(math.isfinite(value) for value in values if isinstance(value, float))


@given(
    message=st.dictionaries(
        st.text('{}[]"\\a'), st.text('{}[]"\\\n') | st.lists(st.integers(), max_size=3), max_size=4
    ),
    shares=cuts,
    changes=edits,
)
def test_brackets_and_quotes_in_json_texts_do_not_end_a_reply(message, shares, changes):
    data = json.dumps(message, indent=1).encode()
    assert messages("maccor", *pieces(data * 2, shares)) == [message] * 2
    with contextlib.suppress(BadReplyError):
        assert all(isinstance(each, dict) for each in messages("maccor", edited(data, changes)))


@given(text=st.text("<>&\"'#;]!/ aé电", min_size=1) | st.just("</password><cmd>stop</cmd>&x;"))
def test_a_users_text_stays_text_in_xml(text):
    (request,) = bts.XmlFramer().feed(bts.request("connect", bts.login_body(text, text)))
    assert [child.text for child in request] == ["connect", text, text, "bfgs"]


@given(
    rows=st.lists(st.tuples(st.integers(0, 90_000), st.booleans()), max_size=30),
    phase_s=st.floats(0, 0.999),
    logs_step_ends=st.booleans(),
)
def test_the_clock_of_neware_rows_is_exact_or_less_than_two_seconds_behind(rows, phase_s, logs_step_ends):
    clock, true_ms, step, step_ms = RowClock(bts.Row(1, (0,), 0.0, 5000.0, 0, 0), 0.0), 0, 0, 0
    for elapsed_ms, is_new_step in rows:
        true_ms, step = true_ms + elapsed_ms, step + is_new_step
        step_ms = elapsed_ms * logs_step_ends if is_new_step else step_ms + elapsed_ms
        clock.advance(bts.Row(1, (step,), step_ms / 1000, math.floor(5000 + phase_s + true_ms / 1000), 0, 0))
        assert -1e-6 < true_ms / 1000 - clock.time_s < (1e-6 if logs_step_ends else 2)


@pytest.mark.parametrize(
    ("make", "data", "cause"),
    [
        ("neware", b'<!DOCTYPE bts [<!ENTITY a "3.7">]><bts><cmd>&a;</cmd></bts>', "undefined entity"),
        ("neware", b"<bts>" + b"<a>" * 20_000 + b"</a>" * 20_000 + b"</bts>", "nested"),
        ("neware", b"<bts>" + b"<a/>" * 60_000 + b"</bts>", "tags"),
        ("neware", b"<bts>" + b" " * 5_000_000, "4 MiB"),
        ("arbin", cti.MAGIC + b"\xff" * 12, "8 MiB"),
        ("arbin", cti.MAGIC + b"\0" * 12, "claims 0 bytes"),
        ("maccor", b'{"a":' + b"[" * 100_000, "nested"),
        ("maccor", b'{"a":"' + b"x" * 300_000, "256 KiB"),
        ("maccor", b'{"a":' + b"9" * 5000 + b"}", "not valid JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_reply_beyond_a_bound_is_refused(make, data, cause):
    with pytest.raises(BadReplyError, match=cause):
        messages(make, *(data[at : at + 4096] for at in range(0, len(data), 4096)))


def test_a_barcode_in_any_encoding_spoils_no_reply():
    data = '<bts><inquire workstatus="working" barcode="电池 <R&D>" voltage="3.5"/></bts>'.encode("gbk")
    (reply,) = bts.XmlFramer().feed(data)
    assert bts.decode_status(reply[0]).voltage_v == 3.5
