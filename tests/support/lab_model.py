"""The state-machine test's rig, and its model of what a user knows: what was asked for, and what has tripped.

The instrument keeps a ledger of what each step has moved, and a cycler beside it one of the tests that were stopped.
"""

import asyncio
import shutil
import tempfile
from asyncio import sleep
from contextlib import AsyncExitStack, ExitStack, suppress
from pathlib import Path

import tomli_w
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize

from bms_daemon.core.errors import RunError
from bms_daemon.mqtt.payloads import ChannelInfo
from bms_daemon.rig.config import parse_config
from bms_daemon.rig.config.output_list import leave_mark
from bms_daemon.rig.service import Rig
from bms_simulators.bench.virtual_time import use_virtual_time
from support.lab import LedgerSupply, ScriptedCycler, VirtualGuard
from support.rig import WallClock
from support.slow_broker import slow_broker

PERIOD_S, COMMIT_PERIOD_S, NOISE_A = 0.5, 4, 0.003
BETWEEN_WRITES_S = 0.01371  # virtual time waits for those under way, and no timer begins one at so odd a moment
# 9 As in each step, by its time or by its charge, and each at a current of its own.
ASKED_AS = {(-1) ** (number // 2) * (100 + number) / 100: 9.0 for number in range(1, 100)}
COUNTED_STEPS = [
    f"{'Discharge' if current_a > 0 else 'Charge'} at {abs(current_a)} A "
    + ("until 2.5 mAh" if number % 2 else f"for {9 / abs(current_a):.6f} seconds")
    for number, current_a in enumerate(ASKED_AS)
]
COUNTED = {"command": "start_procedure", "procedure": "counted.toml"}
ON_COMMANDS = [
    {"command": "set_current", "current_a": 1.0},
    {"command": "set_current", "current_a": -1.0},
    COUNTED,
    {"command": "start_procedure", "steps": "Discharge at 2 W for 1 hour"},
]


class LabModel(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.stack, self.full_disk = ExitStack(), ExitStack()
        self.folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.loop = self.stack.enter_context(asyncio.Runner()).get_loop()
        self.time = use_virtual_time(self.loop)
        self.rig, self.name, self.own_procedure, self.info = None, "a", None, None
        self.servers, self.clock = AsyncExitStack(), WallClock()
        self.allowed = False  # the output has been asked for, and nothing has withdrawn that
        self.tripped = False  # None where either is right
        self.doomed_tests = set()  # the cycler's that have had a breach or a stop
        self.has_launched = self.disk_was_full = False

    @initialize(tells_state=st.booleans(), auto_resume=st.booleans(), has_broker=st.sampled_from([False, False, True]))
    def begin(self, tells_state, auto_resume, has_broker):
        async def begin():
            self.cycler, self.broker = ScriptedCycler(), None
            if has_broker:
                self.broker = await self.servers.enter_async_context(slow_broker())
            await self.start()

        self.instrument = LedgerSupply(tells_state=tells_state, noise_a=NOISE_A, noise_v=0.001)
        self.auto_resume, self.has_broker = auto_resume, has_broker
        self.write_procedure()
        self.loop.run_until_complete(begin())

    def teardown(self):
        with self.stack, self.full_disk:
            if self.rig:
                self.instrument.is_linked = self.cycler.is_linked = True
                self.loop.run_until_complete(self.rig.__aexit__())
                assert not self.instrument.on
            self.loop.run_until_complete(self.servers.aclose())

    def check(self):
        switched_on_s, self.instrument.switched_on_s = self.instrument.switched_on_s, []
        assert self.allowed or not self.instrument.on, "the output is on, and should be off"
        assert self.allowed or not switched_on_s, "the output was switched on, and should not have been"
        assert self.cycler.stopped <= self.doomed_tests, "a cycler's test was stopped for no cause of its own"
        for current_a, excess_as in self.instrument.excess_as.items():
            # The meter's noise, over a step of 9 s at most, is the cell's too.
            assert excess_as <= abs(current_a) * PERIOD_S + 9 * NOISE_A, f"the step at {current_a} A moved too much"

    def withdraw(self, tripped=False):
        self.check()
        self.allowed, self.tripped = False, tripped or self.tripped

    @property
    def goes_on(self):
        """By itself, if contact is lost now."""
        return self.auto_resume and self.info.activity == "running"

    def rename(self):
        """A run stays with its name, so what can be resumed from here on is not the ledger's run."""
        self.name = "b" if self.name == "a" else "a"
        self.instrument.begin({})

    def write_procedure(self, old="", new=""):
        text = tomli_w.dumps({"name": "counted", "steps": COUNTED_STEPS}).replace("\n    ", "")
        (self.folder / "counted.toml").write_text(text.replace(old, new))

    def config(self, control=True):
        channel = {"cell": "lg-hg2", "period_s": PERIOD_S, "filter": "coulomb", "control": True}
        driven = channel | {"control": control, "device": {"profile": "x", "port": "tcp://a:1"}}
        if control:
            driven |= {"auto_resume": self.auto_resume, "max_auto_resumes_per_day": 1000}
            driven |= {"procedure": self.own_procedure} if self.own_procedure else {}
        channels = {self.name: driven, "cycler": channel | {"device": {"profile": "cycler", "port": "tcp://b:1"}}}
        data = {"rig": "r", "journal": {"commit_period_s": COMMIT_PERIOD_S}, "channels": channels}
        return parse_config(
            data | ({"mqtt": {"port": self.broker.port}} if self.broker else {}), self.folder / "rig.toml"
        )

    async def start(self, control=True):
        def open_device(settings, context):
            return self.cycler.device(context) if settings.profile == "cycler" else self.instrument

        def hear(channel, payload):
            if channel == self.name and isinstance(payload, ChannelInfo):
                self.info = payload

        self.guard = VirtualGuard()
        options = {"clock": self.clock, "use_broker": self.has_broker, "listener": hear, "guard": self.guard}
        self.rig = await Rig(self.config(control), open_device=open_device, **options).__aenter__()
        await sleep(3)

    async def send(self, command, **fields):
        return await self.rig.command(self.name, {"command": command, **fields})

    async def switch_on(self, command, is_fit=True):
        """The command is obeyed exactly when the model says that it may be."""
        self.withdraw()
        assert (await self.send("stop")).ok
        self.check()
        self.instrument.begin(ASKED_AS)
        reply = await self.send(**command)
        self.allowed = is_fit and not self.tripped and reply.ok
        await sleep(1.5)
        self.check()
        if is_fit and self.tripped is False:
            assert self.instrument.on, reply.error
        if is_fit:
            self.tripped = not reply.ok

    async def prepare(self, prelude):
        if prelude:
            assert (await self.send("reset")).ok
            self.tripped = False
            if not (prelude is COUNTED and (self.info.activity, self.info.procedure) == ("running", "counted.toml")):
                await self.switch_on(prelude)

    async def trip_by(self, fields):
        self.instrument.shown = fields
        await sleep(1.6)
        self.withdraw(tripped=True)
        self.check()

    async def carry_on(self):
        """As an operator would, for long enough that the step comes to its end."""
        assert (await self.send("reset")).ok
        self.tripped = False
        self.allowed |= (await self.send("resume")).ok
        await sleep(10)

    async def aftermath(self):
        """Whatever was running stays off, and so does a new command if there was a trip."""
        await sleep(13 if self.auto_resume else 2)
        self.check()
        if self.tripped:
            assert not (await self.send("resume")).ok
            assert not (await self.send(**ON_COMMANDS[0])).ok

    async def await_auto_resume(self, is_certain=True, waited_s=0):
        """Not before the readings have been good for ten seconds."""
        await sleep(9.9 - waited_s)
        self.check()
        self.allowed = True
        await sleep(4)
        assert self.instrument.on or not is_certain
        self.allowed = self.instrument.on
        self.tripped = False if self.instrument.on else self.tripped

    async def end(self, ending):
        state, left = self.folder / "state", self.folder / "left"
        await sleep(BETWEEN_WRITES_S)
        shutil.copytree(state, left)  # what a kill leaves
        if ending == "dead host":
            self.instrument.cut()
        elif ending == "killed":  # as the guard does
            self.instrument.press(False)
            leave_mark(left, "off", self.name, self.clock.unix_s())
        rig, self.rig = self.rig, None
        with suppress(RunError):  # an instrument is out of reach
            await rig.__aexit__()
        self.instrument.is_linked = True
        assert ending == "dead host" or not self.instrument.on
        shutil.rmtree(left if ending == "clean" else state)
        if ending != "clean":
            left.rename(state)

    async def restart_now(self, ending, edit=None, damaged=None):
        goes_on, state = self.goes_on and not damaged and edit in (None, "procedure"), self.folder / "state"
        await self.end(ending)
        self.check()
        if self.disk_was_full and not self.tripped:
            self.tripped = None  # a reset may not have been saved
        if damaged:
            for path in state.glob(f"{damaged}*"):
                path.unlink()
            (state / damaged).write_bytes(b"garbage " * 200)
            self.tripped = (
                None if (edit, damaged, self.tripped is True) == ("read only", "journal.sqlite3", False) else True
            )
        if edit == "rename":
            self.rename()
        elif edit == "procedure":
            self.own_procedure = [f"Charge at {0.5 if self.own_procedure else 1} A for 1 hour"]
        elif edit == "read only":
            self.instrument.press(False)  # as a user would, first
            await self.start(control=False)
            with suppress(RunError):
                await self.rig.__aexit__()
        self.allowed = bool(self.own_procedure) and not self.has_launched and not self.tripped
        await self.start()
        self.has_launched |= self.instrument.on or (bool(self.own_procedure) and not self.disk_was_full)
        await (self.await_auto_resume(is_certain=False, waited_s=3) if goes_on else self.aftermath())
