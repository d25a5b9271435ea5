"""Samples that have come, until the channel takes them."""

import asyncio
import logging
import math
from collections import deque

from bms_drivers.device import Reading
from bms_drivers.errors import DeviceError
from bms_drivers.streams.samples import SampleError, SampleParser, StreamSettings

MAX_WAITING_SAMPLES = 10_000
MIN_TIMEOUT_S = 3.0  # an Arduino restarts when its port is opened
TIMEOUT_PERIODS = 3
WARNING_PERIOD_S = 60.0

log = logging.getLogger(__name__)


class SampleQueue:
    def __init__(self, name: str, timeout_s: float | None, period_s: float) -> None:
        self.timeout_s = timeout_s or max(MIN_TIMEOUT_S, TIMEOUT_PERIODS * period_s)
        self._name = name
        self._waiting: deque[Reading | DeviceError] = deque(maxlen=MAX_WAITING_SAMPLES)
        self._arrived = asyncio.Event()
        self._dropped = 0
        self._skipped = 0
        self._problem: str | None = None
        self._warned_s = -math.inf

    @property
    def is_empty(self) -> bool:
        return not self._waiting

    def put(self, outcome: Reading | DeviceError) -> None:
        """An error takes its place among the samples, so that the channel learns where the gap is."""
        self._dropped += len(self._waiting) == MAX_WAITING_SAMPLES
        self._waiting.append(outcome)
        self._problem = None
        self._arrived.set()

    def skip(self, problem: str) -> None:
        self._problem = problem
        self._skipped += 1
        now_s = asyncio.get_running_loop().time()
        if now_s - self._warned_s > WARNING_PERIOD_S:
            self._warned_s = now_s
            log.warning("%s: skipped what is no sample (%d so far): %s", self._name, self._skipped, problem)

    def clear(self) -> None:
        self._waiting.clear()

    async def take(self, if_silent: str) -> Reading:
        if not self._waiting:
            self._arrived.clear()
            try:
                async with asyncio.timeout(self.timeout_s):
                    await self._arrived.wait()
            except TimeoutError:
                pass
        if not self._waiting:
            problem, self._problem = self._problem, None
            cause = f"What came was skipped: {problem}." if problem else if_silent
            raise DeviceError(f"{self._name}: no sample within {self.timeout_s:g} s. {cause}")
        if dropped := self._dropped:
            self._dropped = 0
            raise DeviceError(f"{self._name}: {dropped} samples were lost, as they came too fast. Send fewer.")
        outcome = self._waiting.popleft()
        if isinstance(outcome, DeviceError):
            raise outcome
        return outcome


class Inbox(SampleQueue):
    """For samples that come as CSV or JSON."""

    def __init__(self, name: str, settings: StreamSettings, period_s: float, needs_current: bool = False) -> None:
        super().__init__(name, settings.timeout_s, period_s)
        self._parser = SampleParser(settings, needs_current)

    def offer(self, line: bytes, may_be_cut: bool = False) -> bool:
        """Whether the line held a sample."""
        try:
            readings = self._parser.parse(line, may_be_cut)
        except SampleError as error:
            self.skip(str(error))
            return False
        for reading in readings:
            self.put(reading)
        return bool(readings)
