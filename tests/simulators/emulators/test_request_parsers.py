"""Whatever arrives, however it is split, an emulator neither fails, nor hoards it, nor acts on a damaged request."""

import struct
from itertools import pairwise
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.emulators import Battery, Wire, rtu


def over_tcp(pdu, unit=1):
    return struct.pack(">HHHB", 0x0103, 0, len(pdu) + 1, unit) + pdu


hexes = bytes.fromhex
# For each protocol: its profile, whether it is on TCP, a read, and a request that switches something off.
PROTOCOLS = {
    "rtu": ("jk-bms", False, rtu(hexes("01 03 12 00 00 02")), hexes("01 10 10 70 00 02 04 00 00 00 00 39 4B")),
    "rtu-on-tcp": ("riden-rd60xx", True, rtu(hexes("01 03 00 00 00 06")), hexes("01 06 00 12 00 00 29 CF")),
    "modbus-tcp": ("riden-rd60xx", True, over_tcp(hexes("03 00 0A 00 02")), over_tcp(hexes("06 00 12 00 00"))),
    "jbd": ("jbd", False, hexes("DD A5 04 00 FF FC 77"), hexes("DD 5A E1 02 00 03 FF 1A 77")),
    "daly": ("daly", False, hexes("A5 40 90 08" + "00" * 8 + "7D"), hexes("A5 40 D9 08" + "00" * 8 + "C6")),
    "scpi": ("rigol-dl3000", False, b"MEAS:VOLT?\r\n", b"INP OFF\r\n"),
    "ea": ("ea-psb", False, rtu(hexes("00 03 01 FB 00 03")), b"SYST:LOCK ON;:OUTP OFF\n"),
}
each_protocol = pytest.mark.parametrize("protocol", PROTOCOLS)


def fresh(protocol):
    profile, tcp, read, off = PROTOCOLS[protocol]
    battery = Battery((3.6, 3.7))
    return Wire(profile, battery, tcp), battery, read, off


@each_protocol
@given(cuts=st.lists(st.integers(0, 40), max_size=8))
def test_splitting_and_merging_change_nothing(protocol, cuts):
    wire, whole_battery, read, off = fresh(protocol)
    requests = (off, read, read)
    expected = b"".join(map(wire.send, requests))
    wire, battery, _, _ = fresh(protocol)
    stream, edges = b"".join(requests), [0, *sorted(cuts), None]
    pieces = [stream[start:end] for start, end in pairwise(edges)]
    assert b"".join(reply for piece in pieces for reply in wire.session.feed(piece)) == expected != b""
    assert battery == whole_battery != Battery((3.6, 3.7))


@each_protocol
@given(noise=st.binary(max_size=300), cut=st.integers(0, 6))
def test_a_request_is_answered_after_any_noise_and_a_pause(protocol, noise, cut):
    wire, _, read, _ = fresh(protocol)
    expected = wire.send(read)
    wire.send(read[:cut] + noise)
    if protocol == "scpi":
        wire.send(b"\n")
    if protocol == "modbus-tcp":
        wire.send(b"\xff" * 300)  # the end of whatever frame the noise began
    assert wire.send(read) == expected


@pytest.mark.parametrize("protocol", ["rtu", "rtu-on-tcp", "jbd", "daly"])
def test_no_request_with_a_flipped_bit_is_obeyed(protocol):
    off = PROTOCOLS[protocol][3]
    for bit in range(8 * len(off)):
        wire, battery, _, _ = fresh(protocol)
        wire.send((int.from_bytes(off) ^ 1 << bit).to_bytes(len(off)))
        assert battery == Battery((3.6, 3.7))


@each_protocol
def test_endless_input_is_not_hoarded(protocol):
    wire, _, read, _ = fresh(protocol)
    wire.send(read)
    for _ in range(10):
        assert wire.session.feed(b"7" * 4096) == []
    assert sum(map(len, _buffers(wire.session))) < 5000


def _buffers(session):
    for value in vars(session).values():
        if isinstance(value, bytearray):
            yield value
        elif hasattr(value, "feed"):
            yield from _buffers(value)


@pytest.mark.parametrize("protocol", ["scpi", "modbus-tcp"])
@given(seed=st.integers())
def test_corruption_without_a_checksum_never_passes_for_another_value(protocol, seed):
    wire, _, read, _ = fresh(protocol)
    reply = wire.send(read)
    garbled = wire.session.garble(reply, Random(seed))
    assert not garbled.isascii() if protocol == "scpi" else garbled[:8] != reply[:8] and garbled[8:] == reply[8:]


MAPPED = st.sampled_from([0, 2, 8, 16, 17, 19, 80, 121, 402, 405, 498, 505, 9000, 0x1070, 0x1200, 0x12C0, 0xFFFF])
WORDS = st.integers(0, 0xFFFF) | st.integers(0, 4) | st.just(0xFF00)
PDUS = st.binary(min_size=1, max_size=12) | st.one_of(
    st.builds(struct.pack, st.just(">BHH"), st.integers(1, 6), MAPPED, WORDS),
    st.builds(struct.pack, st.just(">BHHBHH"), st.just(16), MAPPED, st.just(2), st.just(4), WORDS, WORDS),
)
BATTERIES = st.builds(
    Battery,
    st.lists(st.floats(-1e4, 1e4), min_size=1, max_size=3).map(tuple),
    st.floats(-1e7, 1e7),
    st.none() | st.floats(-1e6, 1e6),
    st.none() | st.floats(-1e10, 1e10),
    st.sampled_from([None, float("nan")]),
)


@pytest.mark.parametrize("profile", ["ea-psb", "jk-bms", "pace-bms", "pzem-017", "riden-rd60xx", "sim-modbus"])
@given(pdus=st.lists(PDUS, max_size=8), battery=BATTERIES)
def test_every_modbus_request_gets_one_well_formed_reply(profile, pdus, battery):
    wire = Wire(profile, battery, over_tcp=True, address=1)
    for pdu in (hexes("05 01 92 FF 00"), *pdus):
        reply = wire.send(over_tcp(pdu, wire.instrument.address))
        assert int.from_bytes(reply[4:6]) == len(reply) - 6
        assert reply[7] in (pdu[0], pdu[0] | 0x80)


@pytest.mark.parametrize("protocol", ["jbd", "daly"])
@given(battery=BATTERIES)
def test_wild_values_saturate(protocol, battery):
    request = hexes("DD A5 03 00 FF FD 77") if protocol == "jbd" else PROTOCOLS["daly"][2]
    assert Wire(protocol, battery).send(request)[:1] == request[:1]


HEADERS = ["CURR", "VOLT", "RES", "POW", "FUNC", "INP", "OUTP", "CURR:RANG", "SOUR:CURR", "SOUR:FUNC", "SINK:CURR"]
HEADERS += ["MEAS:VOLT?", "MEAS:CURR?", "READ?", "*RST", "FORM:ELEM", "SENS:FUNC", "SYST:LOCK", "SYST:COMM:MON:TIM"]
PARAMETERS = ["", "ON", "0", "1", "-1", "1e999", "nan", "MAX", "VOLT", "RES", "POW", "'RES'", ",", "\N{OHM SIGN}"]


@pytest.mark.parametrize("profile", ["rigol-dl3000", "keithley-2400", "ea-psb"])
@given(commands=st.lists(st.tuples(st.sampled_from(HEADERS), st.sampled_from(PARAMETERS))), battery=BATTERIES)
def test_any_scpi_commands_leave_the_instrument_answering(profile, commands, battery):
    wire = Wire(profile, battery)
    for header, parameter in commands:
        assert wire.text(f":{header} {parameter}") == "" or header.endswith("?")
    assert wire.text("*IDN?").count(",") == 3
