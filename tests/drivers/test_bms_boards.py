import asyncio

import pytest

from bms_drivers import ControlRange, DeviceError, Reading, SetPointError
from support.scripted import Daly, Jbd, jbd_frame
from support.wires import WINDOW, next_reading


async def connect_daly(lab, positive_current="discharge"):
    wire, device = await lab.connect("daly", Daly(), timeout_s=5, positive_current=positive_current)
    return wire.instrument, device


async def test_jbd_current_is_signed_and_an_unplugged_probe_is_left_out(lab):
    wire, device = await lab.connect("jbd", Jbd(), timeout_s=5)
    wire.instrument.raw_current = -109
    assert await device.read() == Reading(1.09, 6.38, 25.0, cell_voltage_v=(3.191, 3.192))


async def test_an_old_jbd_board_that_does_not_repeat_the_command_is_read_and_recovers(lab):
    board = Jbd()
    answer = board.answer
    board.answer = lambda request: b"\xdd\xa5" + answer(request)[2:]
    wire, device = await lab.connect("jbd", board)
    wire.tamper_once(lambda _: None)
    assert (await next_reading(device, attempts=3)).cell_voltage_v == (3.191, 3.192)
    await device.output.switch_off()


@pytest.mark.parametrize(
    ("skip", "reply", "cause"),
    [
        (0, jbd_frame(3, b"", status=0x80), "refused command 0x03"),
        (0, jbd_frame(3, bytes(22) + b"\x05"), "too short"),
        (1, jbd_frame(4, b"\x0c\x77"), "has 2 cells, but sent 1"),
    ],
)
async def test_a_jbd_reply_that_lacks_data_gives_no_reading(lab, skip, reply, cause):
    wire, device = await lab.connect("jbd", Jbd(), timeout_s=5)
    wire.tamper_once(lambda _: reply, skip)
    with pytest.raises(DeviceError, match=cause):
        await device.read()
    assert (await device.read()).voltage_v == 6.38


@pytest.mark.parametrize(("positive_current", "current_a"), [("discharge", 6.3), ("charge", -6.3)])
async def test_daly_takes_its_sign_from_the_config(lab, positive_current, current_a):
    board, device = await connect_daly(lab, positive_current)
    board.raw_current = 30063
    assert await device.read() == Reading(current_a, 13.2, 25.0, cell_voltage_v=(3.301, 3.302, 3.303, 3.304))


@pytest.mark.parametrize("first_frame", [0, 1])
@pytest.mark.parametrize("cells", [1, 3, 16, 48])
async def test_daly_cells_keep_their_order_and_surplus_frames_are_dropped(lab, cells, first_frame):
    board, device = await connect_daly(lab)
    board.first_frame = first_frame
    for base_mv in (3000, 3100):
        board.cells_mv = [base_mv + n for n in range(cells)]
        assert (await device.read()).cell_voltage_v == tuple(mv / 1000 for mv in board.cells_mv)


async def test_no_request_is_sent_into_surplus_daly_frames_nor_before_the_gap(lab):
    wire, device = await lab.connect("daly", Daly(), "tcp", timeout_s=5, gap_s=0.06, positive_current="charge")
    loop, surplus_s, asked_s = asyncio.get_running_loop(), [], []

    def send_surplus(frame):
        surplus_s.append(loop.time())
        wire.send(frame)

    def drag_out(reply):
        loop.call_later(0.005, send_surplus, reply[26:])
        return reply[:26]

    wire.tamper_once(drag_out, skip=3)
    await device.read()
    wire.tamper = lambda reply: asked_s.append(loop.time()) or reply
    await device.read()
    assert asked_s[0] - surplus_s[0] > 0.055


async def test_a_missing_daly_frame_gives_no_reading(lab):
    wire, device = await lab.connect("daly", Daly(), positive_current="charge")
    await next_reading(device)
    wire.tamper_once(lambda reply: reply[:13] + reply[26:], skip=2)
    with pytest.raises(DeviceError):
        await device.read()


@pytest.mark.parametrize(
    ("profile", "board", "keys", "off", "on"),
    [("jbd", Jbd, {}, 0, 3), ("daly", Daly, {"positive_current": "charge"}, {0xD9: 0, 0xDA: 0}, {0xD9: 1, 0xDA: 1})],
)
async def test_fets_are_a_bare_switch_that_is_read_back(lab, profile, board, keys, off, on):
    wire, device = await lab.connect(profile, board(), timeout_s=5, **keys)
    await device.output.switch_off()
    assert await device.output.arm(WINDOW) == ControlRange(0, 0)
    with pytest.raises(SetPointError):
        await device.output.set_current(0.5)
    assert wire.instrument.fets == off
    await device.output.set_current(0)
    assert wire.instrument.fets == on
    wire.instrument.stuck = True
    with pytest.raises(DeviceError, match="still on"):
        await device.output.switch_off()
