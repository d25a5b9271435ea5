"""After any fault on any protocol, a reading is right or absent, and polling resumes."""

import asyncio
import contextlib
import random
from dataclasses import dataclass

import pytest

from bms_drivers import DeviceError
from support.reconnecting import assert_backs_off
from support.scripted import Daly, Jbd, Registers, Scpi
from support.wires import TIMEOUT_S, WINDOW, Wire, next_reading, until

# Two blocks of one length: on RTU nothing tells their replies apart.
TWO_BLOCKS = """driver = "modbus"
[fields]
voltage_v = { address = 10, type = "u32", scale = 0.1 }
current_a = { address = 20, type = "u32", scale = 0.1 }
[control]
output = { address = 30 }
current_a = { address = 31, type = "i16", scale = 0.1 }
"""
FOREIGN_TRAFFIC = b"~250B46900000FD94\r"
ALL = ["rtu-pty", "rtu-tcp", "mbap-tcp", "scpi-pty", "scpi-tcp", "jbd-pty", "daly-pty"]
CHECKSUMMED = ["rtu-pty", "jbd-pty", "daly-pty"]
TWO_WIRE = ["rtu-pty", "rtu-tcp", "scpi-pty", "jbd-pty", "daly-pty"]


@dataclass
class Setup:
    wire: Wire
    device: object
    sample: int = 0

    def move_on(self):
        """Change voltage and current, so that a stale value shows."""
        self.sample += 1
        instrument, decivolts, deciamperes = self.wire.instrument, 300 + self.sample, 10 + self.sample
        if isinstance(instrument, Registers):
            instrument.values.update({10: 0, 11: decivolts, 20: 0, 21: deciamperes})
        elif isinstance(instrument, Scpi):
            instrument.answers.update({"MEAS:VOLT?": decivolts / 10, "MEAS:CURR?": deciamperes / 10})
        else:
            instrument.cells_mv = [decivolts * 10] * 10
            instrument.raw_current = -10 * deciamperes if isinstance(instrument, Jbd) else 30000 + deciamperes

    def check(self, reading):
        assert (reading.voltage_v, reading.current_a) == ((300 + self.sample) / 10, (10 + self.sample) / 10)
        assert set(reading.cell_voltage_v) <= {(300 + self.sample) / 100}

    async def poll(self):
        self.move_on()
        with contextlib.suppress(DeviceError):
            self.check(await self.device.read())
            return True
        return False

    async def resumes(self):
        for _ in range(3):
            self.move_on()
            self.check(await next_reading(self.device))


async def set_up(lab, kind, timeout_s=TIMEOUT_S):
    protocol, link = kind.split("-")
    profile, instrument, keys = {
        "rtu": (TWO_BLOCKS, Registers({30: 1}), {"framing": "rtu", "baud": 115200}),
        "mbap": (TWO_BLOCKS, Registers({30: 1}, mbap=True), {}),
        "scpi": ("sim-scpi", Scpi({"OUTP?": 1}), {}),
        "jbd": ("jbd", Jbd(), {}),
        "daly": ("daly", Daly(), {"positive_current": "discharge"}),
    }[protocol]
    setup = Setup(*await lab.connect(profile, instrument, link, timeout_s=timeout_s, **keys))
    await setup.resumes()
    return setup


@pytest.mark.parametrize("skip", [0, 1])
@pytest.mark.parametrize("kind", ALL)
async def test_a_reply_that_comes_with_the_next_request_is_not_its_answer(lab, kind, skip):
    setup, held = await set_up(lab, kind), []
    setup.wire.tamper_once(held.append, skip)
    assert not await setup.poll()
    setup.wire.tamper_once(lambda reply: held.pop() + reply)
    await setup.resumes()
    assert not held


@pytest.mark.parametrize("kind", ALL)
async def test_replies_held_over_several_timeouts_give_no_wrong_value(lab, kind):
    setup, held = await set_up(lab, kind, timeout_s=0.04), []
    setup.wire.tamper = held.append
    for _ in range(6):
        assert not await setup.poll()
    setup.wire.tamper_once(lambda reply: b"".join(held) + reply)
    await setup.resumes()


@pytest.mark.parametrize("kind", ALL)
async def test_a_device_that_is_always_one_reply_behind_gives_no_wrong_value(lab, kind):
    setup, held = await set_up(lab, kind, timeout_s=0.04), [b""]
    setup.wire.tamper = lambda reply: held.append(reply) or held.pop(0)
    for _ in range(6):
        await setup.poll()
    setup.wire.tamper_once(lambda reply: held.pop() + reply)
    await setup.resumes()


@pytest.mark.parametrize("kind", ALL)
async def test_a_cancelled_poll_leaves_no_stale_reply(lab, kind):
    setup, held = await set_up(lab, kind, timeout_s=10), []
    setup.wire.tamper_once(held.append, skip=1)
    poll = asyncio.create_task(setup.device.read())
    await until(lambda: held)
    poll.cancel()
    setup.wire.tamper_once(lambda reply: held.pop() + reply)
    await setup.resumes()


@pytest.mark.parametrize("kind", ALL)
async def test_a_swallowed_request_times_out_and_the_next_poll_succeeds(lab, kind):
    setup = await set_up(lab, kind, timeout_s=0.2)
    setup.wire.tamper_once(lambda reply: None)
    with pytest.raises(DeviceError, match=r"no reply within 0\.2 s.*silent"):
        await setup.device.read()
    assert await setup.poll()


async def test_scpi_recovers_on_an_instrument_that_ignores_the_identity_query(lab):
    instrument = Scpi()
    del instrument.answers["*IDN?"]
    setup, held = Setup(*await lab.connect("sim-scpi", instrument, "tcp", timeout_s=0.05)), []
    await setup.resumes()
    setup.wire.tamper_once(held.append, skip=1)
    assert not await setup.poll()
    asyncio.get_running_loop().call_later(0.02, setup.wire.send, held[0])
    await setup.resumes()
    setup.wire.tamper_once(lambda reply: None)
    assert not await setup.poll()
    await setup.resumes()


@pytest.mark.parametrize("kind", TWO_WIRE)
async def test_an_adapter_that_echoes_needs_no_setting(lab, kind):
    setup = await set_up(lab, kind, timeout_s=2)
    setup.wire.echo = True
    for _ in range(3):
        assert await setup.poll()
    await setup.device.output.arm(WINDOW)
    await setup.device.output.set_current(0.0)
    await setup.device.output.switch_off()


@pytest.mark.parametrize("is_first_use", [True, False])
@pytest.mark.parametrize("kind", TWO_WIRE)
async def test_an_echo_from_a_dead_device_is_no_success(lab, kind, is_first_use):
    setup = await set_up(lab, kind, timeout_s=0.03)
    setup.wire.echo = True
    await setup.resumes()
    await setup.device.output.arm(WINDOW)
    setup.wire.silent = True
    if is_first_use:
        await setup.device.close()
    output = setup.device.output
    for call in (lambda: output.set_current(0.0), output.switch_off, setup.device.read):
        with pytest.raises(DeviceError):
            await call()


@pytest.mark.parametrize("kind", ALL)
async def test_a_port_that_vanishes_mid_poll_fails_at_once_and_is_found_again(lab, kind):
    setup = await set_up(lab, kind, timeout_s=100 * TIMEOUT_S)
    setup.wire.tamper_once(lambda reply: setup.wire.unplug())
    with pytest.raises(DeviceError, match=r"unplugged|closed the connection"):
        await setup.device.read()
    with pytest.raises(DeviceError, match=r"no such serial port|refused"):
        await setup.device.read()
    await lab.wire(Scpi())  # takes the old pty's name, so ours comes back under another
    await setup.wire.plug_in()
    await setup.resumes()


@pytest.mark.parametrize("kind", ALL)
async def test_closing_a_dead_port_raises_nothing(lab, kind):
    setup = await set_up(lab, kind)
    setup.wire.unplug()
    await setup.device.close()
    await setup.wire.plug_in()
    await setup.resumes()


@pytest.mark.parametrize("profile", ["sim-modbus", "sim-scpi", "jbd", "lines"])
async def test_reconnection_backs_off_from_a_server_that_hangs_up(lab, profile):
    await assert_backs_off(lab, profile)


async def test_a_connection_that_died_without_closing_is_replaced(lab):
    setup = await set_up(lab, "mbap-tcp", timeout_s=0.05)
    before = setup.wire.connections
    setup.wire.tamper = lambda reply: reply if setup.wire.connections > before else None
    await setup.resumes()
    assert setup.wire.connections > before


async def test_a_connection_closed_while_idle_costs_no_sample(lab):
    setup = await set_up(lab, "mbap-tcp", timeout_s=5)
    setup.wire.hang_up()
    await asyncio.sleep(0.05)
    assert await setup.poll()


@pytest.mark.parametrize("kind", ALL)
async def test_replies_in_pieces_among_other_traffic_are_read(lab, kind):
    setup = await set_up(lab, kind, timeout_s=5)

    def in_pieces(reply):
        asyncio.get_running_loop().call_later(0.004, setup.wire.send, reply[3:] + FOREIGN_TRAFFIC)
        return FOREIGN_TRAFFIC + reply[:3]

    setup.wire.tamper = in_pieces
    for _ in range(3):
        assert await setup.poll()


async def test_the_tail_of_foreign_text_is_not_taken_for_a_number(lab):
    setup = await set_up(lab, "scpi-pty", timeout_s=5)
    setup.wire.send(FOREIGN_TRAFFIC[:-3])
    await asyncio.sleep(0.05)
    setup.wire.tamper_once(lambda reply: FOREIGN_TRAFFIC[-3:] + reply)
    assert await setup.poll()


@pytest.mark.parametrize("kind", ["rtu-tcp", "mbap-tcp", "scpi-tcp"])
async def test_a_flood_of_noise_is_survived(lab, kind):
    setup = await set_up(lab, kind)
    setup.wire.tamper_once(lambda reply: b"7" * 100_000 + b"\n")
    assert not await setup.poll()
    await setup.resumes()


@pytest.mark.parametrize("kind", CHECKSUMMED)
async def test_corrupted_replies_give_no_wrong_value(lab, kind):
    setup, chance = await set_up(lab, kind, timeout_s=0.03), random.Random(1)

    def corrupt(reply):
        damaged = bytearray(reply)
        damaged[chance.randrange(len(reply))] ^= (chance.random() < 0.3) << chance.randrange(8)
        return bytes(damaged)

    setup.wire.tamper = corrupt
    outcomes = [await setup.poll() for _ in range(30)]
    assert 3 < sum(outcomes) < 30


async def test_an_end_marker_inside_the_data_does_not_end_the_frame(lab):
    wire, device = await lab.connect("jbd", Jbd(), timeout_s=5)

    def pause_at_the_marker(reply):
        assert reply[5] == 0x77
        asyncio.get_running_loop().call_later(0.2, wire.send, reply[6:])
        return reply[:6]

    wire.tamper_once(pause_at_the_marker, skip=1)
    assert (await device.read()).cell_voltage_v == (3.191, 3.192)
    wire.instrument.cells_mv = [3191, 0]
    assert (await device.read()).cell_voltage_v == (3.191, 0.0)


@pytest.mark.parametrize("kind", ALL)
async def test_a_reply_cut_short_gives_no_reading(lab, kind):
    setup = await set_up(lab, kind)
    setup.wire.tamper_once(lambda reply: reply[:3], skip=2 if kind == "daly-pty" else 1)
    assert not await setup.poll()
    await setup.resumes()
