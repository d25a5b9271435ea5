"""A device at the far end of a link: a program or a board, in lock-step or in real time."""

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterator
from typing import Any

from bms_drivers import Reading
from bms_drivers.tasks import cancel_tasks
from bms_simulators.dut.answer import Answer, Dut, DutError, checked_answer
from bms_simulators.dut.front_end import FrontEnd, offer_front_end
from bms_simulators.dut.polls import Polls
from bms_simulators.dut.program import Program, reset_device, run_program
from bms_simulators.dut.relay import Relay
from bms_simulators.dut.settings import DutSettings
from bms_simulators.dut.signals import SOC, TIME, Signal, open_signals
from bms_simulators.wiring import LinkFaults, Terminals

REPEAT_S = 0.1
POLL_S = 0.1
TIME_MATCH_S = 0.002  # a clock that counts milliseconds, or a float32 some hours in

log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def open_wired(settings: DutSettings, terminals: Terminals, faults: LinkFaults) -> AsyncIterator[Dut]:
    async with contextlib.AsyncExitStack() as stack:
        relay = await stack.enter_async_context(Relay())
        signals = open_signals(settings, relay.port)
        for signal in signals.values():
            stack.push_async_callback(signal.device.close)
        front_end, port = None, ""
        if settings.front_end:
            front_end = stack.enter_context(offer_front_end(settings, terminals, faults, relay.send))
            port = front_end.port.name
        if settings.reset_command:
            await reset_device(settings, port)
            if front_end:
                front_end.read_s = -math.inf  # a read before the reset says nothing of the device after it
        program = await stack.enter_async_context(run_program(settings, "command", port)) if settings.command else None
        if port and not program:
            log.info("the front-end is at %s", port)
        device = (_LockStep if settings.lock_step else _RealTime)(settings, signals, front_end, program)
        stack.push_async_callback(cancel_tasks, device.tasks)
        yield device


class _Wired:
    def __init__(
        self, settings: DutSettings, signals: dict[str, Signal], front_end: FrontEnd | None, program: Program | None
    ) -> None:
        self.tasks: list[asyncio.Task[None]] = [asyncio.create_task(self._watch(program))] if program else []
        self._settings = settings
        self._signals = signals
        self._front_end = front_end
        self._program = program
        self._now_s = asyncio.get_running_loop().time
        self._deadline: asyncio.Timeout | None = None
        self.is_mute = not (signals or (front_end and front_end.is_polled))
        self.soc_source = signals[SOC].source if SOC in signals else ""

    async def _watch(self, program: Program) -> None:
        await program.process.wait()
        if self._deadline and not self._deadline.expired():
            self._deadline.reschedule(self._now_s())

    def _require_running(self) -> None:
        if self._program and self._program.process.returncode is not None:
            raise DutError(self._program.describe_end())

    @contextlib.asynccontextmanager
    async def _within(self, timeout_s: float, what: str) -> AsyncIterator[None]:
        self._require_running()
        try:
            async with asyncio.timeout(timeout_s) as self._deadline:
                yield
        except TimeoutError:
            self._require_running()
            raise self._silence(f"{what} within {timeout_s:g} s") from None
        finally:
            self._deadline = None

    def _silence(self, what: str) -> DutError:
        troubles = [f"{each.name}: {each.trouble.rstrip('.')}" for each in self._signals.values() if each.trouble]
        last_words = self._program.last_words() if self._program else ""
        return DutError(f"{what}{f' ({troubles[0]})' if troubles else ''}{last_words}")


class _LockStep(_Wired):
    """The device has answered a sample when it reports that sample's time, so an old answer cannot pass for new."""

    async def start(self, reading: Reading) -> Answer:
        """The first sample is repeated, as the device may not be listening yet."""
        repeating = asyncio.create_task(self._repeat(reading))
        try:
            async with self._within(self._settings.start_timeout_s, "it did not answer the first sample"):
                await asyncio.gather(*(signal.read() for signal in self._signals.values()))  # now all are listening
                return await self._collect(reading)
        finally:
            await cancel_tasks([repeating])

    async def answer(self, reading: Reading) -> Answer:
        assert self._front_end is not None
        async with self._within(self._settings.timeout_s, "it hangs or has stopped reporting: no answer came"):
            self._front_end.show(reading)
            return await self._collect(reading)

    async def finish(self) -> None:
        self._require_running()

    async def _repeat(self, reading: Reading) -> None:
        while self._front_end:
            self._front_end.show(reading)
            await asyncio.sleep(REPEAT_S)

    async def _collect(self, sample: Reading) -> Answer:
        await self._read_for(self._signals[TIME], sample)
        values = {}
        for name, signal in self._signals.items():
            if name != TIME:
                reading = await (self._read_for(signal, sample) if signal.device.streams else signal.read())
                values[name] = signal.value(reading)
                if values[name] is None and name != SOC:
                    raise DutError(f"{name} is NaN, or missing from its report: {signal.source}")
        return checked_answer(values, self._settings.cells)

    @staticmethod
    async def _read_for(signal: Signal, sample: Reading) -> Reading:
        wanted_s = sample.time_s or 0.0
        while True:
            reading = await signal.read()
            if reading.time_s is not None and abs(reading.time_s - wanted_s) <= TIME_MATCH_S + 1e-7 * wanted_s:
                return reading
            said = "no time" if reading.time_s is None else f"{reading.time_s:g} s"
            signal.trouble = f"it reports {said}, and lock-step needs the sample's own time, {wanted_s:g} s"
            signal.trouble += f": {signal.source}" if reading.time_s is None else ""


class _RealTime(_Wired):
    """Each signal must keep coming, and each poll. An SOC is handed on once, and never again as if it were new."""

    async def start(self, reading: Reading) -> Answer:
        self._values: dict[str, Any] = {}
        self._heard_s: dict[str, float] = {}
        self._news = asyncio.Event()
        self._failure: DutError | None = None
        self.tasks += [asyncio.create_task(self._follow(signal)) for signal in self._signals.values()]
        self._polls = Polls(self._front_end) if self._front_end and self._front_end.is_polled else None
        await self._await_poll(self._settings.start_timeout_s, "it did not read the front-end")
        await self._hear_all(self._settings.start_timeout_s, "its first report did not come")
        return await self.answer(reading)

    async def answer(self, reading: Reading) -> Answer:
        self._require_running()
        if self._failure:
            raise self._failure
        limit_s = self._settings.longest_silence_s
        for name, heard_s in self._heard_s.items():
            if self._now_s() - heard_s > limit_s:
                raise self._silence(f"it hangs or has stopped reporting: no new {name} came for {limit_s:g} s")
        if self._polls and self._polls.silence_s() > limit_s:
            raise self._silence(f"it hangs or has stopped polling: it did not read the front-end for {limit_s:g} s")
        answer = checked_answer(self._values, self._settings.cells)
        self._values.pop(SOC, None)
        return answer

    async def finish(self) -> None:
        limit_s = self._settings.longest_silence_s
        await self._await_poll(limit_s, "it has stopped polling: no last read of the front-end came", for_another=True)
        await self._hear_all(limit_s, "it has stopped reporting: no last report came")
        await self.answer(Reading())
        if self._polls and not (self._polls.has_come or self._signals):
            raise DutError("it never read the front-end, so nothing shows that it is alive. End the link fault sooner")

    async def _await_poll(self, timeout_s: float, what: str, for_another: bool = False) -> None:
        if self._polls and self._front_end:
            async with self._within(timeout_s + self._front_end.delay_s, what):
                await self._polls.wait(for_another)

    async def _hear_all(self, timeout_s: float, what: str) -> None:
        since_s = self._now_s()
        async with self._within(timeout_s, what):
            while not self._failure and any(self._heard_s.get(name, -1) < since_s for name in self._signals):
                self._news.clear()
                await self._news.wait()

    async def _follow(self, signal: Signal) -> None:
        last_clock_s = None
        while True:
            reading = await signal.read()
            value = signal.value(reading)
            if value is None:
                signal.trouble = f"it is NaN, or missing from the report: {signal.source}"
            elif reading.time_s and reading.time_s == last_clock_s:
                signal.trouble = f"the report's time stands still at {last_clock_s:g} s"
                self._values |= {} if signal.name == SOC else {signal.name: value}  # its clock may be coarse
            else:
                self._take(signal.name, value)
            last_clock_s = reading.time_s if value is not None else last_clock_s
            if not signal.device.streams:
                await asyncio.sleep(min(POLL_S, self._settings.period_s / 2))

    def _take(self, name: str, value: Any) -> None:
        try:
            checked_answer({name: value}, self._settings.cells)  # now, before a sound value replaces it
        except DutError as error:
            self._failure = self._failure or error
        self._values[name], self._heard_s[name] = value, self._now_s()
        self._news.set()
