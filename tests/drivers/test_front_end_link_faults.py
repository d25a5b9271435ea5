"""The faults of test_link_faults.py on CAN, VE.Direct and the BQ79616: a reading is right or absent, and resumes."""

import asyncio
import contextlib
import random
from dataclasses import dataclass

import pytest

from bms_drivers import DeviceError
from support.senders import Mute, Stack, ivt, sending, stack_results, ve_block
from support.wires import Wire, next_reading, until

FOREIGN_TRAFFIC = b"~250B46900000FD94\r"
STACKS = ["bq79616 pty", "bq79616 tcp"]
SENDERS = ["ivt-s pty", "ivt-s tcp", "victron-vedirect pty", "victron-vedirect tcp"]
ALL = [*STACKS, *SENDERS]

pytestmark = pytest.mark.usefixtures("virtual_time")


@dataclass
class Link:
    """Each poll or frame has other values than the last, so that a stale one shows."""

    profile: str
    wire: Wire
    device: object
    sample: int = 0
    last_a: float = 0.0

    def next_frames(self):
        self.sample += 1
        if self.profile == "ivt-s":
            return ivt(1, 12000 + self.sample) + ivt(0, self.sample)
        return ve_block(PID="0x203", V=12000 + self.sample, I=-self.sample) + ve_block(H1=-5, H2=7)

    async def poll(self):
        if is_stack := self.profile == "bq79616":
            self.sample += 1
            self.wire.instrument.results = {n: stack_results(*[self.sample + 9000 * n] * 9) for n in (0, 1)}
        try:
            reading = await self.device.read()
        except DeviceError:
            return False
        if is_stack:
            counts = [round(cell_v / 190.73e-6) for cell_v in reading.cell_voltage_v]
            assert counts == [self.sample] * 9 + [self.sample + 9000] * 9
        else:
            if reading.current_a is not None:  # the frame after it may have been lost
                assert reading.current_a in (self.sample / 1000, (self.sample - 1) / 1000)
                assert reading.current_a > self.last_a
                self.last_a = reading.current_a
            assert reading.voltage_v is None or 0 <= 12000 + self.sample - round(1000 * reading.voltage_v) <= 10
        return reading.voltage_v is not None and (is_stack or reading.current_a is not None)

    async def resumes(self):
        for _ in range(3):
            for _ in range(60):
                if await self.poll():
                    break
            else:
                raise AssertionError("no reading in 60 polls")


@pytest.fixture
async def link(request, lab, virtual_time):
    profile, kind = request.param.split()
    is_stack = profile == "bq79616"
    wire = await lab.wire(Stack({}) if is_stack else Mute(), kind)
    link = Link(profile, wire, lab.device(profile, wire.port, cells=18 if is_stack else None, timeout_s=0.5))
    async with contextlib.nullcontext() if is_stack else sending(wire, link.next_frames):
        await link.resumes()
        yield link


def on(kinds):
    return pytest.mark.parametrize("link", kinds, indirect=True)


@pytest.mark.parametrize("skip", [0, 1])
@on(STACKS)
async def test_a_reply_that_comes_with_the_next_request_is_not_its_answer(link, skip):
    held = []
    link.wire.tamper_once(held.append, skip)
    assert not await link.poll()
    link.wire.tamper_once(lambda reply: held.pop() + reply)
    await link.resumes()
    assert not held


@on(STACKS)
async def test_replies_held_over_several_timeouts_give_no_wrong_value(link):
    held = []
    link.wire.tamper = held.append
    for _ in range(6):
        assert not await link.poll()
    link.wire.tamper_once(lambda reply: b"".join(held) + reply)
    await link.resumes()


@on(STACKS)
async def test_a_device_that_is_always_one_reply_behind_gives_no_wrong_value(link):
    held = [b""]
    link.wire.tamper = lambda reply: held.append(reply) or held.pop(0)
    for _ in range(8):
        await link.poll()
    link.wire.tamper_once(lambda reply: held.pop() + reply)
    await link.resumes()


@on(ALL)
async def test_a_cancelled_poll_leaves_no_stale_reply(link):
    held = []
    link.wire.tamper_once(held.append)
    poll = asyncio.create_task(link.device.read())
    await until(lambda: held)
    poll.cancel()
    if link.profile == "bq79616":
        link.wire.tamper_once(lambda reply: held.pop() + reply)
    await link.resumes()


@on(STACKS)
async def test_a_swallowed_request_costs_one_poll_and_no_restart(link):
    link.wire.requests.clear()
    link.wire.tamper_once(lambda reply: None)
    with pytest.raises(DeviceError, match=r"no reply within 0\.5 s.*silent"):
        await link.device.read()
    assert await link.poll()
    assert {request[0] for request in link.wire.requests} == {0x80}


@on(ALL)
async def test_an_echo_needs_no_setting_and_is_no_success(link):
    link.wire.echo = True
    await link.device.close()
    await link.resumes()
    link.wire.silent = True
    for _ in range(4):
        with pytest.raises(DeviceError):
            await link.device.read()
    link.wire.silent = False
    await link.resumes()


@on(ALL)
async def test_a_port_that_vanishes_mid_poll_fails_at_once_and_is_found_again(link):
    now_s = asyncio.get_running_loop().time
    started_s = now_s()
    link.wire.tamper_once(lambda reply: link.wire.unplug())
    with pytest.raises(DeviceError, match=r"unplugged|closed the connection"):
        await link.device.read()
    assert now_s() - started_s < 0.2
    with pytest.raises(DeviceError, match=r"no such serial port|refused"):
        await link.device.read()
    await link.wire.plug_in()
    await link.resumes()


@on(ALL)
async def test_closing_a_dead_port_raises_nothing(link):
    link.wire.unplug()
    await link.device.close()
    await link.wire.plug_in()
    await link.resumes()


@pytest.mark.parametrize("profile", ["bq79616", "ivt-s", "victron-vedirect"])
async def test_reconnection_backs_off_from_a_server_that_hangs_up(lab, profile):
    connections, now_s = [], asyncio.get_running_loop().time
    async with await asyncio.start_server(lambda _, w: connections.append(w.close()), "127.0.0.1", 0) as server:
        device = lab.device(profile, f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}", cells=6)
        started_s = now_s()
        while len(connections) < 5:
            with pytest.raises(DeviceError):
                await device.read()
    assert now_s() - started_s > 1.45  # 0.1 + 0.2 + 0.4 + 0.8


@on([kind for kind in ALL if kind.endswith("tcp")])
async def test_a_connection_that_died_without_closing_is_replaced(link):
    before = link.wire.connections
    link.wire.tamper = lambda reply: reply if link.wire.connections > before else None
    await link.resumes()


async def test_an_slcan_adapter_that_missed_its_commands_is_told_again(lab):
    wire = await lab.wire(Mute())
    async with sending(wire, lambda: ivt(0, 5) + ivt(1, 9) if b"".join(wire.requests).count(b"L\r") > 1 else b""):
        assert (await next_reading(lab.device("ivt-s", wire.port), attempts=2)).current_a == 0.005


@on(ALL)
async def test_data_in_pieces_among_other_traffic_are_read(link):
    def in_pieces(reply):
        asyncio.get_running_loop().call_later(0.004, link.wire.send, reply[3:] + FOREIGN_TRAFFIC)
        return FOREIGN_TRAFFIC + reply[:3]

    link.wire.tamper = in_pieces
    for _ in range(3):
        assert await link.poll()


@on([kind for kind in ALL if kind.endswith("tcp")])
async def test_a_flood_of_noise_is_survived(link):
    link.wire.tamper_once(lambda reply: b"7\xff" * 50_000)
    await link.poll()
    await link.resumes()


@on(ALL)
async def test_corruption_gives_no_wrong_value(link):
    chance, damaged_count = random.Random(1), []

    def corrupt(reply):
        damaged = bytearray(reply)
        if chance.random() < 0.4:  # slcan has no checksum, so there one digit for another would pass
            damaged[chance.randrange(len(reply))] ^= 0x80 if link.profile == "ivt-s" else 1 << chance.randrange(8)
            damaged_count.append(1)
        return bytes(damaged)

    link.wire.tamper = corrupt
    outcomes = [await link.poll() for _ in range(120)]
    assert sum(outcomes) > 12 and len(damaged_count) > 30


@on(ALL)
async def test_data_cut_short_give_no_wrong_value(link):
    for kept in range(3, 36, 4):
        link.wire.tamper_once(lambda reply, kept=kept: reply[:kept])
        await link.poll()
        await link.resumes()
