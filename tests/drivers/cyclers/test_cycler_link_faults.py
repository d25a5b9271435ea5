"""The link-fault suite for cyclers: a reading is right or absent, polling resumes, and Neware loses no row."""

import asyncio
import contextlib
import random
from dataclasses import dataclass, field

import pytest

from bms_drivers import DeviceError
from bms_drivers.cyclers.readings import LiveValue, LoggedRow
from support.cyclers import MAKES, HandCycler
from support.reconnecting import assert_backs_off
from support.wires import TIMEOUT_S, Wire, next_reading, until

FOREIGN_TRAFFIC = b"~250B46900000FD94\r"
EACH_REQUEST = [("neware", 0), ("neware", 1), ("neware", 2), ("arbin", 0), ("maccor", 0), ("maccor", 1)]

each_make = pytest.mark.parametrize("make", MAKES)


@dataclass
class Setup:
    cycler: HandCycler
    wire: Wire
    device: object
    sample: int = 0
    rows: list = field(default_factory=list)

    def move_on(self):
        self.sample += 1
        self.cycler.tick(voltage_v=3 + self.sample / 64, demand_a=self.sample / 8)

    def check(self, reading):
        """Whether it is the present sample. Only a logged row may be an earlier one: the next that is due."""
        sample = self.sample
        if isinstance(reading, LoggedRow):
            self.rows.append(reading.row)
            sample = len(self.rows)
        assert (reading.voltage_v, reading.current_a) == pytest.approx((3 + sample / 64, sample / 8), abs=1e-4)
        return sample == self.sample and not isinstance(reading, LiveValue)

    async def poll(self):
        self.move_on()
        with contextlib.suppress(DeviceError):
            while not self.check(await self.device.read()):
                pass
            return True
        return False

    async def resumes(self):
        for _ in range(3):
            self.move_on()
            while not self.check(await next_reading(self.device)):
                pass


async def set_up(lab, make, timeout_s=TIMEOUT_S):
    setup = Setup(*await lab.connect(make, timeout_s=timeout_s))
    await setup.resumes()
    return setup


@pytest.mark.parametrize(("make", "skip"), EACH_REQUEST)
async def test_a_reply_that_comes_with_the_next_request_is_not_its_answer(lab, make, skip):
    setup, held = await set_up(lab, make), []
    setup.wire.tamper_once(held.append, skip)
    setup.move_on()
    with contextlib.suppress(DeviceError):
        assert isinstance(await setup.device.read(), LiveValue)  # which is all that a lost download leaves
    setup.wire.tamper_once(lambda reply: held.pop() + reply)
    await setup.resumes()
    assert not held


@each_make
async def test_replies_held_over_several_timeouts_give_no_wrong_value(lab, make):
    setup, held = await set_up(lab, make, timeout_s=0.04), []
    setup.wire.tamper = held.append
    for _ in range(4):
        assert not await setup.poll()
    setup.wire.tamper_once(lambda reply: b"".join(held) + reply)
    await setup.resumes()


@each_make
async def test_a_cycler_that_is_always_one_reply_behind_gives_no_wrong_value(lab, make):
    setup, held = await set_up(lab, make, timeout_s=0.04), [b""]
    setup.wire.tamper = lambda reply: held.append(reply) or held.pop(0)
    for _ in range(5):
        await setup.poll()
    setup.wire.tamper_once(lambda reply: held.pop() + reply)
    await setup.resumes()


@pytest.mark.parametrize(("make", "skip"), EACH_REQUEST)
async def test_a_cancelled_poll_leaves_no_stale_reply(lab, make, skip):
    setup, held = await set_up(lab, make, timeout_s=10), []
    setup.wire.tamper_once(held.append, skip)
    setup.move_on()
    poll = asyncio.create_task(setup.device.read())
    await until(lambda: held)
    poll.cancel()
    setup.wire.tamper_once(lambda reply: held.pop() + reply)
    await setup.resumes()


@each_make
async def test_a_connection_that_died_without_closing_times_out_and_is_replaced(lab, make):
    setup = await set_up(lab, make, timeout_s=0.2)
    before = setup.wire.connections
    setup.wire.tamper = lambda reply: reply if setup.wire.connections > before else None
    with pytest.raises(DeviceError, match=r"no reply within 0\.2 s.*silent"):
        await setup.device.read()
    assert await setup.poll()


@each_make
async def test_an_echo_from_a_dead_cycler_is_no_success(lab, make):
    setup = await set_up(lab, make, timeout_s=0.05)
    setup.wire.echo = setup.wire.silent = True
    for call in (setup.device.output.switch_off, setup.device.read):
        with pytest.raises(DeviceError, match=r"not the reply|wrong checksum"):
            await call()


@each_make
async def test_a_port_that_vanishes_mid_poll_fails_at_once_and_is_found_again(lab, make):
    setup = await set_up(lab, make, timeout_s=30)
    setup.wire.tamper_once(lambda reply: setup.wire.unplug())
    with pytest.raises(DeviceError, match="closed the connection"):
        await setup.device.read()
    with pytest.raises(DeviceError, match=r"refused\. Is (MITS|MacTest|the BTS client) running"):
        await setup.device.read()
    await setup.device.close()
    await setup.wire.plug_in()
    await setup.resumes()


@each_make
async def test_reconnection_backs_off_from_a_server_that_hangs_up(lab, make):
    await assert_backs_off(lab, make)


@each_make
async def test_a_connection_closed_while_idle_costs_no_sample(lab, make):
    setup = await set_up(lab, make, timeout_s=5)
    setup.wire.hang_up()
    await asyncio.sleep(0.05)
    assert await setup.poll()


@each_make
async def test_replies_in_pieces_among_other_traffic_are_read(lab, make):
    setup = await set_up(lab, make, timeout_s=5)

    def in_pieces(reply):
        asyncio.get_running_loop().call_later(0.004, setup.wire.send, reply[60:] + FOREIGN_TRAFFIC)
        return FOREIGN_TRAFFIC + reply[:60]

    setup.wire.tamper = in_pieces
    for _ in range(3):
        assert await setup.poll()


@each_make
@pytest.mark.parametrize("spoil", [lambda reply: b"7" * 100_000, lambda reply: reply[:-12]], ids=["flood", "cut"])
async def test_a_flood_of_noise_or_a_reply_cut_short_gives_no_reading(lab, make, spoil):
    setup = await set_up(lab, make)
    setup.wire.tamper_once(spoil)
    assert not await setup.poll()
    await setup.resumes()


@each_make
async def test_corrupted_replies_give_no_wrong_value(lab, make):
    """Only Arbin has a checksum, so in text a character turns to noise, and not to another digit."""
    setup, chance = await set_up(lab, make, timeout_s=0.04), random.Random(1)

    def corrupt(reply):
        damaged = bytearray(reply)
        damaged[chance.randrange(len(reply))] ^= (chance.random() < 0.15) << 7
        return bytes(damaged)

    setup.wire.tamper = corrupt
    outcomes = [await setup.poll() for _ in range(20)]
    assert 3 < sum(outcomes) < 20
    setup.wire.tamper = lambda reply: reply
    await setup.resumes()


@each_make
async def test_the_channels_of_a_silent_cycler_share_one_timeout(lab, make):
    wire = await lab.wire(HandCycler(make, 20))
    devices = [lab.device(make, wire.port, number, timeout_s=0.2) for number in range(1, 21)]
    await asyncio.gather(*(device.read() for device in devices))
    wire.instrument.tick()
    wire.tamper = lambda reply: None if make != "neware" or b"donwload" in reply else reply
    await asyncio.sleep(0.005)
    outcomes = await asyncio.gather(*(device.read() for device in devices), return_exceptions=True)
    assert all(isinstance(each, LiveValue) or "no reply within" in str(each) for each in outcomes)
    assert wire.connections == 1


@each_make
async def test_a_stop_does_not_wait_out_a_request_that_hangs(lab, make, monkeypatch):
    monkeypatch.setattr("bms_drivers.cyclers.link.GIVE_WAY_S", 0.05)
    setup, held = await set_up(lab, make, timeout_s=60), []
    setup.wire.tamper_once(held.append)
    poll = asyncio.create_task(setup.device.read())
    await until(lambda: held)
    await asyncio.wait_for(setup.device.output.switch_off(), 10)
    assert not setup.cycler.batteries[0].output_on
    with pytest.raises(DeviceError, match="given up"):
        await poll
