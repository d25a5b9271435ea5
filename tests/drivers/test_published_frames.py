"""The drivers against frames that others captured or published, replayed byte for byte on a pty or a socket."""

import json

import pytest

from bms_drivers import DeviceError, SafeWindow
from bms_drivers.daly import DALY
from bms_drivers.jbd import JBD
from bms_drivers.links.framing import DAMAGED
from bms_drivers.modbus.client import Block, RefusedError
from bms_drivers.modbus.framing import RTU, rtu_shape
from support.scripted import Daly, Jbd, Registers, Scpi, words
from support.wires import WINDOW

EA_FULL_SCALE = 0xCCCC


@pytest.fixture(scope="module")
def frames(data_dir):
    listed = json.loads((data_dir / "frames.json").read_text())

    def select(device, key=None):
        found = [
            (bytes.fromhex(frame["request"] or ""), bytes.fromhex(frame["response"]), frame["decoded"])
            for frame in listed
            if frame["device"] == device and (key is None or key in frame["decoded"])
        ]
        assert found
        return found

    return select


async def replay(lab, profile, instrument, request, response, **keys):
    """The instrument gives the published response to the published request, and makes up the rest."""
    wire, device = await lab.connect(profile, instrument, timeout_s=5, **keys)
    answer = instrument.answer
    instrument.answer = lambda asked: response if asked == request else answer(asked)
    return wire, device


async def test_jbd_basic_data(lab, frames):
    for request, response, stated in frames("jbd", "voltage_v"):
        board = Jbd()
        board.cells_mv = [3000] * stated["cell_count"]
        _, device = await replay(lab, "jbd", board, request, response)
        reading = await device.read()
        assert (reading.voltage_v, -reading.current_a) == (stated["voltage_v"], stated["current_a"])
        assert reading.temperature_c == max(stated["temps_c"], default=None)
        assert reading.reported_soc == stated["soc_pct"] / 100
        assert await device.output._is_on() == (stated["charge_fet"] or stated["discharge_fet"])


async def test_jbd_cells(lab, frames):
    for request, response, stated in frames("jbd", "cells_mv"):
        board = Jbd()
        board.cells_mv = [1] * len(stated["cells_mv"])
        _, device = await replay(lab, "jbd", board, request, response)
        assert (await device.read()).cell_voltage_v == tuple(mv / 1000 for mv in stated["cells_mv"])


async def test_jbd_fet_command(lab, frames):
    ((request, response, _),) = [frame for frame in frames("jbd", "ack") if frame[2]["meaning"] == "both on"]
    wire, device = await replay(lab, "jbd", Jbd(), request, response)
    await device.output.arm(WINDOW)
    await device.output.set_current(0)
    assert request in wire.requests


async def replay_daly(lab, request, response, cells=4):
    board = Daly()
    board.cells_mv = [3000] * cells
    as_host = request if request[1] == 0x40 else bytes([0xA5, 0x40, *request[2:-1], (request[-1] - 0x40) % 256])
    return (await replay(lab, "daly", board, as_host, response, positive_current="discharge"))[1]


async def test_daly_replies(lab, frames):
    for request, response, stated in frames("daly", "current_raw"):
        reading = await (await replay_daly(lab, request, response)).read()
        assert (reading.voltage_v, reading.current_a) == (stated["voltage_v"], stated["raw_minus_30000_a"])
        assert reading.reported_soc == pytest.approx(stated["soc_pct"] / 100)
    for request, response, stated in frames("daly", "max_c"):
        assert (await (await replay_daly(lab, request, response)).read()).temperature_c == stated["max_c"]
    for request, response, stated in frames("daly", "cell_count"):
        assert len((await (await replay_daly(lab, request, response)).read()).cell_voltage_v) == stated["cell_count"]
    for request, response, stated in frames("daly", "slots_mv"):
        reading = await (await replay_daly(lab, request, response, cells=16)).read()
        assert reading.cell_voltage_v == tuple(mv / 1000 for mv in stated["slots_mv"][:16])
    for request, response, stated in frames("daly", "charge_fet"):
        device = await replay_daly(lab, request, response)
        assert await device.output._is_on() == (stated["charge_fet"] or stated["discharge_fet"])


async def test_pzem_poll(lab, frames):
    for request, response, stated in frames("pzem-017", "voltage_v"):
        _, device = await replay(lab, "pzem-017", Registers(), request, response, positive_current="discharge")
        reading = await device.read()
        assert (reading.voltage_v, reading.current_a) == (stated["voltage_v"], stated["current_a"])


async def read_as_published(lab, profile, request, response, **keys):
    """Send the published read, which may cover less than the profile's own, and return its registers."""
    _, device = await replay(lab, profile, Registers(), request, response, **keys)
    address, count = int.from_bytes(request[2:4]), request[5]
    async with device._session:
        data = await device._client.read(Block("input" if request[1] == 4 else "holding", address, count))
    return address, [int.from_bytes(data[index : index + 2]) for index in range(0, len(data), 2)]


async def test_jk_reads(lab, frames):
    for key in ("cells_mv", "voltage_mv", "current_ma"):
        for request, response, stated in frames("jk-modbus", key):
            registers = Registers(dict.fromkeys(range(0x1200, 0x12A0, 2), 0), step=2)
            registers.put(*await read_as_published(lab, "jk-bms", request, response))
            reading = await (await lab.connect("jk-bms", registers, timeout_s=5))[1].read()
            if key == "cells_mv":
                assert reading.cell_voltage_v == tuple(mv / 1000 for mv in stated[key] if mv)
            else:
                assert (reading.voltage_v if key == "voltage_mv" else -reading.current_a) == stated[key] / 1000


async def test_riden_preset_in_the_scale_of_its_model(lab, frames):
    ((request, response, stated),) = frames("riden-rd6006", "m0_v")
    _, (voltage, current, _, _) = await read_as_published(lab, "riden-rd60xx", request, response)
    registers = Registers(dict.fromkeys(range(42), 0) | {0: 60062, 10: voltage, 11: current, 18: 1})
    reading = await (await lab.connect("riden-rd60xx", registers, timeout_s=5))[1].read()
    assert (reading.voltage_v, -reading.current_a) == (stated["m0_v"], stated["m0_a"])


async def test_riden_voltage_set_point(lab, frames):
    ((request, response, _),) = frames("riden-rd6006", "wrote")
    registers = Registers(dict.fromkeys(range(42), 0) | {0: 60062})
    wire, device = await replay(lab, "riden-rd60xx", registers, request, response)
    await device.output.arm(SafeWindow(0.0, 0.01, 5))
    await device.output.set_current(0)
    assert request in wire.requests


def ea_psb(**options):
    registers = Registers({505: 0, 506: 0x80, 507: EA_FULL_SCALE, 508: EA_FULL_SCALE, 509: 0}, (0, 1), **options)
    registers.put(121, words("f", 100) + words("f", 100))
    return registers


async def test_ea_reads(lab, frames):
    async def replayed(key):
        ((request, response, stated),) = frames("ea-psb", key)
        wire, device = await replay(lab, "ea-psb", ea_psb(), request, response, address=1)
        reading = await device.read()
        assert request in wire.requests
        return reading, stated, device

    reading, stated, _ = await replayed("voltage_pct")
    assert reading.voltage_v == pytest.approx(stated["voltage_pct"], abs=5e-4)
    assert -reading.current_a == pytest.approx(stated["current_pct"], abs=5e-4)
    reading, stated, _ = await replayed("nominal_v")
    assert reading.voltage_v == stated["nominal_v"]
    reading, stated, device = await replayed("sink")
    assert (reading.current_a > 0, await device.output._is_on()) == (stated["sink"], stated["output_on"])


async def test_ea_over_modbus_tcp(lab, frames):
    ((request, response, stated),) = frames("ea-psb-tcp")
    wire, device = await lab.connect("ea-psb", ea_psb(mbap=True), "tcp", timeout_s=5)
    wire.tamper_once(lambda reply: reply[:2] + response[2:])  # the transaction number is the client's choice
    assert (await device.read()).voltage_v == stated["nominal_v"]
    assert wire.requests[0][2:] == request[2:]


async def test_ea_commands(lab, frames):
    for request, response, stated in frames("ea-psb", "wrote"):
        if stated["wrote"] != "remote off":  # never sent
            wire, device = await replay(lab, "ea-psb", ea_psb(), request, response, address=1)
            await device.output.arm(WINDOW)
            await device.output.set_current(-50)
            assert request in wire.requests
    for request, response, stated in frames("ea-psb", "exception"):
        _, device = await replay(lab, "ea-psb", ea_psb(), request, response, address=1)
        with pytest.raises(DeviceError, match={7: "access denied", 23: "set to Local"}[stated["exception"]]):
            await device.output.arm(WINDOW)


@pytest.mark.parametrize(
    ("device", "profile"), [("pace", "pace-bms"), ("jk-modbus", "jk-bms"), ("pzem-017", "pzem-017")]
)
async def test_refusals(lab, frames, device, profile):
    ((_, response, stated),) = frames(device, "exception")
    keys = {"positive_current": "charge"} if device == "pzem-017" else {}
    wire, opened = await lab.connect(profile, Registers(), timeout_s=5, **keys)
    wire.tamper = lambda _: response
    with pytest.raises(RefusedError, match=f"exception {stated['exception']}:"):
        await opened.read()


async def test_keithley_readings(lab, frames):
    for request, response, stated in frames("keithley-2400"):
        _, device = await replay(lab, "keithley-2400", Scpi({":OUTP?": 1}), request, response)
        reading = await device.read()
        assert reading.voltage_v == stated["voltage_v"]
        assert reading.current_a == (stated["current_a"] and -stated["current_a"])


def replies_in(framing, data, owed):
    buffer, replies = bytearray(data), []
    while buffer and (reply := framing.take(buffer, owed)):
        replies += [] if reply.shape == DAMAGED else [reply]
    return replies


@pytest.mark.parametrize("device", ["jbd", "daly", "pzem-017", "jk-modbus", "pace", "riden-rd6006", "ea-psb"])
def test_any_flipped_bit_under_the_checksum_is_refused(frames, device):
    for request, response, _ in frames(device):
        if device == "jbd":
            framing, owed, covered = JBD, {0: [request[2]]}, range(2, len(response))
            if request[2] == 5:  # the model's name, which is not read
                continue
        elif device == "daly":
            framing, owed = DALY, {0: [(0x95, 6) if request[2] == 0x95 else request[2]]}
            response = response[: 6 * 13 if request[2] == 0x95 else 13]
            covered = range(len(response))
        else:
            framing, covered = RTU, range(len(response))
            owed = {1: [rtu_shape(request[1:-2] or bytes([3, 0, 0, 0, 1]))]}
        assert len(replies_in(framing, response, owed)) == 1
        for index in covered:
            for bit in range(8):
                flipped = bytearray(response)
                flipped[index] ^= 1 << bit
                assert not replies_in(framing, flipped, owed), (response.hex(" "), index, bit)
