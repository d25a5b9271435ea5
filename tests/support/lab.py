"""The parts of the state-machine test's lab: a supply that keeps a ledger, a cycler, and a guard. None has a socket."""

import asyncio
import contextlib
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

from bms_daemon.rig.safety.guard import Standby
from bms_drivers import DeviceError
from bms_drivers.cyclers.channel import CyclerChannel
from bms_drivers.cyclers.cycler import Cycler, Status
from support.instrument import Instrument


def now_s():
    return asyncio.get_running_loop().time()


class LedgerSupply(Instrument):
    """Each step of `asked_as` has a current of its own, so the terminals alone show what it has moved."""

    def __init__(self, **options):
        super().__init__(**options)
        self.clock_ahead_s = 0.0
        self.is_reached = True  # from a cut until the first request that gets through, nobody can switch off
        self.begin({})

    def begin(self, asked_as):
        self.asked_as, self.moved_as, self.excess_as = dict(asked_as), Counter(), Counter()

    def cut(self):
        self._advance()
        self.is_linked = self.is_reached = False

    def _advance(self):
        before_as, step = self.charge_as, self.set_a
        super()._advance()
        if step in self.asked_as:
            flowed_as = abs(self.charge_as - before_as)
            self.moved_as[step] += flowed_as
            if self.is_reached:
                self.excess_as[step] += min(max(self.moved_as[step] - self.asked_as[step], 0), flowed_as)
        self.is_reached = self.is_linked

    async def read(self):
        reading = await super().read()
        if reading.current_a == 0 and self.set_a in self.asked_as:  # the meter has hidden a poll's charge
            self.asked_as[self.set_a] += abs(self.set_a) * (now_s() - self._read_s)
        self._read_s = now_s()
        return replace(reading, time_s=now_s() + self.clock_ahead_s)

    _read_s = 0.0


class ScriptedCycler(Cycler):
    """One channel, behind the real driver's polls and stops."""

    def __init__(self):
        self.name, self.watched, self._latest, self._poll_ended = "cycler", [], None, None
        self.link = SimpleNamespace(users=set(), turn=self._turn, leave=lambda _: None)
        self.is_linked, self.test, self.stopped = True, 0, set()
        self.begin_test()

    def begin_test(self, voltage_v=3.7, current_a=0.01, temperature_c=25.0):
        self.test, self._began_s, self._values = self.test + 1, now_s(), (voltage_v, current_a, temperature_c)

    @property
    def is_running(self):
        return self.test not in self.stopped

    def device(self, context):
        return CyclerChannel(self, 1, context)

    @contextlib.asynccontextmanager
    async def _turn(self, **_):
        if not self.is_linked:
            raise DeviceError("no reply")
        yield

    async def greet(self):
        pass

    def channels(self):
        return [1]

    async def read_many(self, channels):
        return {1: await self.read_one(1)}

    async def read_one(self, channel):
        voltage_v, current_a, temperature_c = self._values
        return Status("", self.is_running, voltage_v, current_a, now_s() - self._began_s, None, [temperature_c])

    async def stop(self, channel):
        self.stopped.add(self.test)


class VirtualGuard:
    """The daemon's side of the guard, with no process behind it."""

    def __init__(self):
        self.is_alive = True

    def share(self, endpoint, connection):
        pass

    async def stand_by(self, outputs):
        return Standby(lambda: None, lambda: asyncio.sleep(0))

    async def watch(self, interlocks, clock, report):
        while True:
            for interlock in interlocks.values():
                interlock.renew_guard(now_s(), now_s() + 2) if self.is_alive else interlock.lose_guard("it has died")
            await asyncio.sleep(0.25)

    async def close(self, all_are_off):
        pass
