"""Random sequences of commands and mishaps against the real service, judged at the instrument's terminals.

The model here knows only what a user knows: whether the output was asked for, and whether something has tripped it.
The instrument keeps a ledger of what each step has moved, and a cycler beside it one of the tests that were stopped.
"""

import asyncio
import errno
import os
import shutil
import sqlite3
import tempfile
from asyncio import sleep
from contextlib import AsyncExitStack, ExitStack, suppress
from functools import wraps
from pathlib import Path
from typing import get_args
from unittest.mock import patch

import pytest
import tomli_w
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from bms_daemon.core.errors import InputError, RunError
from bms_daemon.journal.database import Database
from bms_daemon.mqtt.payloads import ChannelInfo
from bms_daemon.rig.config import parse_config
from bms_daemon.rig.config.output_list import leave_mark
from bms_daemon.rig.procedures.place import Place
from bms_daemon.rig.safety.interlock import Cause, Interlock, Veto
from bms_daemon.rig.service import Rig
from bms_simulators.bench.virtual_time import use_virtual_time
from support.lab import LedgerSupply, ScriptedCycler, VirtualGuard
from support.rig import WallClock
from support.slow_broker import slow_broker

SEQUENCES, SOAK_SEQUENCES, STEPS = 12, 1000, 20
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
PRELUDES = [*ON_COMMANDS, None]  # what runs when a mishap comes; None leaves things as they are
BREACHES = [{"voltage_v": 4.4}, {"voltage_v": 0.0}, {"temperature_c": 80.0}, {"current_a": 30.0}]

ACTIONS = {}


def action(**choices):
    def decorate(coroutine):
        ACTIONS[coroutine.__name__] = choices

        @rule(**{name: st.sampled_from(values) for name, values in choices.items()})
        @wraps(coroutine)
        def run(self, **arguments):
            self.loop.run_until_complete(coroutine(self, **arguments))
            if arguments.get("prelude") is COUNTED:
                self.check()
                self.loop.run_until_complete(self.carry_on())
            self.check()

        return run

    return decorate


class Lab(RuleBasedStateMachine):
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
        text = tomli_w.dumps({"steps": COUNTED_STEPS}).replace("\n    ", "")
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

    @action(command=ON_COMMANDS)
    async def command(self, command):
        await self.switch_on(command)

    @action()
    async def reset(self):
        assert (await self.send("reset")).ok
        self.tripped = False

    @action(prelude=PRELUDES)
    async def pause_and_resume(self, prelude):
        await self.prepare(prelude)
        if (await self.send("pause")).ok:
            self.withdraw()
            await self.aftermath()
        if (await self.send("resume")).ok:
            self.allowed = not self.tripped
        await sleep(1)

    @action(prelude=PRELUDES, waiting=[2, 6])
    async def stop_behind_commands(self, prelude, waiting):
        await self.prepare(prelude)
        self.withdraw()
        await self.send("stop")
        self.instrument.latency_s = 0.2
        sent = [asyncio.create_task(self.send(**ON_COMMANDS[0])) for _ in range(waiting)]
        await sleep(0.1)
        assert (await self.send("stop", id=None)).ok
        await asyncio.gather(*sent)
        self.instrument.latency_s = 0

    @action(command=ON_COMMANDS)
    async def command_that_expires(self, command):
        await self.prepare(command)
        self.withdraw()
        await self.send("stop")
        self.instrument.latency_s = 0.5
        assert not (await self.send(**command, expires_unix_s=self.clock.unix_s() + 0.4)).ok
        self.instrument.latency_s = 0
        await self.aftermath()

    @action(prelude=PRELUDES, fields=BREACHES)
    async def breach(self, prelude, fields):
        await self.prepare(prelude)
        self.instrument.shown = fields
        await sleep(1.6)
        self.withdraw(tripped=True)
        self.check()
        await self.send("reset")
        await self.send(**ON_COMMANDS[0])
        self.instrument.shown = {}
        await self.aftermath()

    @action(prelude=PRELUDES, fields=[*BREACHES, {"current_a": 0.0}])
    async def spike(self, prelude, fields):
        await self.prepare(prelude)
        was_on = self.instrument.on
        self.instrument.spikes.append(fields)
        await sleep(3)
        assert self.instrument.on == was_on

    @action(prelude=PRELUDES)
    async def panel_off(self, prelude):
        await self.prepare(prelude)
        if self.instrument.on:
            await sleep(1)
            self.instrument.press(False)
            self.withdraw(tripped=True)
            await sleep(1)
            await self.aftermath()

    @action(prelude=ON_COMMANDS, current_a=[0.0, 2.0])
    async def panel_on(self, prelude, current_a):
        await self.prepare(prelude)
        self.withdraw(tripped=True)
        await self.send("stop")
        self.instrument.set_a = current_a if self.instrument.tells_state else 2.0
        self.instrument.press(True)
        await sleep(3)
        await self.aftermath()

    @action(stray_a=[-2.0, 0.5])
    async def current_at_rest(self, stray_a):
        await self.prepare({"command": "start_procedure", "steps": "Rest for 1 hour"})
        self.instrument.stray_a = stray_a
        await sleep(4)
        self.withdraw(tripped=True)
        self.check()
        self.instrument.stray_a = 0.0
        await self.aftermath()

    @action(prelude=PRELUDES, duration_s=[0.6, 8])
    async def link_loss(self, prelude, duration_s):
        await self.prepare(prelude)
        goes_on = self.goes_on
        self.instrument.cut()
        await sleep(duration_s)
        self.instrument.is_linked = True
        if duration_s < 5:
            return await sleep(2)
        self.withdraw(tripped=True)
        return await (self.await_auto_resume() if goes_on else self.aftermath())

    @action(prelude=PRELUDES, is_stopped=[False, True])
    async def stall(self, prelude, is_stopped):
        await self.prepare(prelude)
        if is_stopped:
            await self.send("stop")
        goes_on = self.goes_on
        self.instrument.press(False)  # as the guard does
        self.withdraw(tripped=True)
        self.time._now_s += 3
        await sleep(0.3)
        await self.send("reset")  # these were sent meanwhile
        await self.send(**ON_COMMANDS[0])
        await (self.await_auto_resume(waited_s=0.3) if goes_on else self.aftermath())

    @action(prelude=PRELUDES, is_stopped=[False, True])
    async def guard_dies(self, prelude, is_stopped):
        await self.prepare(prelude)
        if is_stopped:
            await self.send("stop")
        self.guard.is_alive = False
        self.withdraw(tripped=self.instrument.on)
        await sleep(0.5)
        self.check()
        await self.switch_on(ON_COMMANDS[0], is_fit=False)
        self.guard.is_alive = True
        await self.aftermath()

    @action(is_full=[False, True])
    async def disk(self, is_full):
        self.full_disk.close()
        if is_full:
            error = sqlite3.OperationalError("database or disk is full")
            error.sqlite_errorcode = sqlite3.SQLITE_FULL
            self.full_disk.enter_context(patch.object(Database, "write", side_effect=error))
            self.full_disk.enter_context(patch.object(os, "fsync", side_effect=OSError(errno.ENOSPC, "full")))
            self.disk_was_full = True
        await sleep(1.5)

    @action(edit=["rename", "read only"], prelude=PRELUDES)
    async def reload(self, edit, prelude):
        await self.prepare(prelude)
        if self.instrument.on:
            with pytest.raises(InputError, match="first"):
                await self.rig.reload(self.config(control=False))
            assert self.instrument.on
        assert (await self.send("stop")).ok
        self.withdraw()
        if edit == "rename":
            self.rename()
        else:
            await self.rig.reload(self.config(control=False))
        await self.rig.reload(self.config())
        await self.aftermath()

    @action(prelude=PRELUDES)
    async def state_dir_deleted(self, prelude):
        await self.prepare(prelude)
        self.full_disk.close()  # which that makes room on
        await sleep(BETWEEN_WRITES_S)
        shutil.rmtree(self.folder / "state")
        await sleep(2 * COMMIT_PERIOD_S)

    @action(prelude=PRELUDES, wall_s=[3600, -3600, 0], instrument_s=[0, 1200, -1200])
    async def clock_step(self, prelude, wall_s, instrument_s):
        await self.prepare(prelude)
        self.clock.ahead_s += wall_s
        self.instrument.clock_ahead_s += instrument_s
        await sleep(1)

    @action(edit=[("1.02 A", "1,02 A"), ("[", ""), ('["', '["Rest for 1 second", "')], is_paused_first=[True, False])
    async def edit_with_a_slip(self, edit, is_paused_first):
        await self.prepare(COUNTED)
        if is_paused_first:
            assert (await self.send("pause")).ok
        self.write_procedure(*edit)
        await self.send("pause")
        self.withdraw()
        assert not (await self.send("resume")).ok
        await self.aftermath()
        self.write_procedure()
        await self.carry_on()

    @action(prelude=ON_COMMANDS, trouble=["hold", "throttle", "flood", "hold and flood"], is_local=[False, False, True])
    async def stop_with_a_slow_broker(self, prelude, trouble, is_local):
        if not self.has_broker:
            return
        await self.prepare(prelude)
        broker = self.broker
        broker.bytes_per_s = 2000 if trouble == "throttle" else None
        if "hold" in trouble:
            broker.hold()
        await sleep(3)
        broker.flood(self.name, 150 if "flood" in trouble else 1, ON_COMMANDS[0], rig="r")
        if is_local:
            await sleep(0.001)
            await self.send("stop")
        else:
            assert broker.command(self.name, {"command": "stop"}, rig="r")
        await sleep(0.05)
        self.withdraw()
        self.check()
        broker.bytes_per_s = None
        broker.release()
        await self.aftermath()

    @action(values=[{}, {"temperature_c": 75.0, "current_a": 0.0}, {"voltage_v": 4.6, "current_a": -0.005}, {}])
    async def cycler_test(self, values):
        """Nobody ever resets this channel."""
        self.cycler.begin_test(**values)
        self.doomed_tests |= {self.cycler.test} if values else set()
        await sleep(3 * PERIOD_S + 0.1)
        assert self.cycler.is_running != bool(values)
        assert not (await self.rig.command("cycler", ON_COMMANDS[0])).ok

    @action(is_new_test=[False, True, False, True], ending=[None, None, "clean", "dead host"])
    async def cycler_stop_through_a_cut_link(self, is_new_test, ending):
        self.cycler.begin_test()
        await sleep(2)
        self.cycler.is_linked = False
        self.doomed_tests.add(self.cycler.test)
        assert not (await self.rig.command("cycler", {"command": "stop"})).ok
        if is_new_test:
            self.cycler.begin_test()
        if ending:
            await self.restart_now(ending)
        self.cycler.is_linked = True
        await sleep(2)
        assert self.cycler.is_running == is_new_test or (ending and self.disk_was_full)
        self.cycler.begin_test()

    @action(
        prelude=[COUNTED, COUNTED, COUNTED, *PRELUDES],
        ending=["dead host", "killed", "clean"],
        edit=[None, None, None, "rename", "read only", "procedure"],
        damaged=[None, None, None, "journal.sqlite3", "interlock.json"],
    )
    async def restart(self, prelude, ending, edit, damaged):
        await self.prepare(prelude)
        await self.restart_now(ending, edit, damaged)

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


def run_tour(**lab_options):
    """Each action with each of its choices, so that a short run leaves no mishap to chance."""
    lab = Lab()
    try:
        lab.begin(**lab_options)
        for name, choices in ACTIONS.items():
            for turn in range(max(map(len, choices.values()), default=1)):
                getattr(lab, name)(**{key: values[turn % len(values)] for key, values in choices.items()})
    finally:
        lab.teardown()


def run_lab(sequences):
    run_tour(tells_state=True, auto_resume=False, has_broker=False)
    run_tour(tells_state=False, auto_resume=True, has_broker=True)
    # Shrinking a failure would take minutes, so its whole sequence is printed instead.
    chosen = settings(
        max_examples=sequences, stateful_step_count=STEPS, phases=[Phase.generate], report_multiple_bugs=False
    )
    run_state_machine_as_test(Lab, settings=chosen)


@pytest.mark.soak
@pytest.mark.slow
def test_the_output_is_never_on_unless_allowed(soak, caplog):
    caplog.set_level("ERROR")
    run_lab(SOAK_SEQUENCES if soak else SEQUENCES)


@pytest.mark.soak
def test_removing_any_one_rule_of_the_interlock_fails_the_quick_run(soak, caplog):
    caplog.set_level("ERROR")
    vetoes, latch = Interlock._vetoes, Interlock.latch
    for removed in sorted({*get_args(Veto), *get_args(Cause)}) if soak else ["tripped", "found_off"]:

        def other_vetoes(self, *arguments, removed=removed):
            return (each for each in vetoes(self, *arguments) if each[0] != removed)

        def latch_others(self, cause, *arguments, removed=removed, **options):
            if cause != removed:
                latch(self, cause, *arguments, **options)

        with patch.multiple(Interlock, _vetoes=other_vetoes, latch=latch_others), pytest.raises(AssertionError):
            run_lab(SEQUENCES)
            print(f"nothing failed without the rule {removed}")


@pytest.mark.slow
def test_forgetting_what_flowed_unseen_fails_the_quick_run(caplog):
    caplog.set_level("ERROR")
    forgetting = patch.object(Place, "note_off", lambda place, _: setattr(place, "timed_to_s", None))
    with forgetting, pytest.raises(AssertionError, match="moved too much"):
        run_lab(SEQUENCES)
