"""Random sequences of commands and mishaps against the real service, judged at the instrument's terminals.

The model here knows only what a user knows: whether the output was asked for, and whether something has tripped it.
"""

import asyncio
import errno
import os
import shutil
import sqlite3
import tempfile
from asyncio import sleep
from contextlib import ExitStack
from functools import wraps
from pathlib import Path
from typing import get_args
from unittest.mock import patch

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from bms_daemon.journal.database import Database
from bms_daemon.rig.config import parse_config
from bms_daemon.rig.safety.guard import Standby
from bms_daemon.rig.safety.interlock import Cause, Interlock, Veto
from bms_daemon.rig.service import Rig
from bms_drivers import InputError
from bms_simulators.bench.virtual_time import use_virtual_time
from support.instrument import Instrument

SEQUENCES, SOAK_SEQUENCES, STEPS = 12, 1000, 20
ON_COMMANDS = [
    {"command": "set_current", "current_a": 1.0},
    {"command": "set_current", "current_a": -1.0},
    {
        "command": "start_procedure",
        "steps": ["Discharge at 1 A for 2 seconds", "Charge at 1 A for 2 seconds"],
        "repeat": 500,
    },
    {"command": "start_procedure", "steps": "Discharge at 4 W for 1 hour"},
]
PRELUDES = [*ON_COMMANDS, None]  # what runs when a mishap comes; None leaves things as they are
BREACHES = [{"voltage_v": 4.4}, {"voltage_v": 0.0}, {"temperature_c": 80.0}, {"current_a": 30.0}]


class VirtualGuard:
    """The daemon's side of the guard, with no process behind it."""

    def __init__(self):
        self.is_alive = True

    def share(self, endpoint, connection):
        pass

    async def stand_by(self, outputs):
        return Standby(lambda: None, lambda: sleep(0))

    async def watch(self, interlocks, clock, report):
        while True:
            for interlock in interlocks.values():
                now_s = clock.monotonic_s()
                interlock.renew_guard(now_s, now_s + 2) if self.is_alive else interlock.lose_guard("it has died")
            await sleep(0.25)

    async def close(self, all_are_off):
        pass


ACTIONS = {}


def action(**choices):
    def decorate(coroutine):
        ACTIONS[coroutine.__name__] = choices

        @rule(**{name: st.sampled_from(values) for name, values in choices.items()})
        @wraps(coroutine)
        def run(self, **arguments):
            self.loop.run_until_complete(coroutine(self, **arguments))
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
        self.rig, self.name, self.own_procedure = None, "a", None
        self.allowed = False  # the output has been asked for, and nothing has withdrawn that
        self.tripped = False  # None where either is right
        self.has_launched = self.disk_was_full = False

    @initialize(tells_state=st.booleans())
    def begin(self, tells_state):
        self.instrument = Instrument(tells_state=tells_state, noise_a=0.003, noise_v=0.001)
        self.loop.run_until_complete(self.start())

    def teardown(self):
        with self.stack, self.full_disk:
            if self.rig:
                self.instrument.is_linked = True
                self.loop.run_until_complete(self.rig.__aexit__())
                assert not self.instrument.on

    def check(self):
        switched_on_s, self.instrument.switched_on_s = self.instrument.switched_on_s, []
        assert self.allowed or not self.instrument.on, "the output is on, and should be off"
        assert self.allowed or not switched_on_s, "the output was switched on, and should not have been"

    def withdraw(self, tripped=False):
        self.check()
        self.allowed, self.tripped = False, tripped or self.tripped

    def config(self, control=True):
        channel = {
            "cell": "lg-hg2",
            "period_s": 0.5,
            "control": control,
            "device": {"profile": "x", "port": "tcp://a:1"},
        }
        channel |= {"procedure": self.own_procedure} if control and self.own_procedure else {}
        data = {"rig": "r", "journal": {"commit_period_s": 600}, "channels": {self.name: channel}}
        return parse_config(data, self.folder / "rig.toml")

    async def start(self, control=True):
        self.guard, config = VirtualGuard(), self.config(control)
        self.rig = await Rig(
            config, use_broker=False, open_device=lambda *_: self.instrument, guard=self.guard
        ).__aenter__()
        await sleep(3)

    async def send(self, command, **fields):
        return await self.rig.command(self.name, {"command": command, **fields})

    async def switch_on(self, command, is_fit=True):
        """The command is obeyed exactly when the model says that it may be."""
        self.check()
        self.withdraw()
        assert (await self.send("stop")).ok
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
            await self.switch_on(prelude)

    async def aftermath(self):
        """Whatever was running stays off, and so does a new command if there was a trip."""
        await sleep(2)
        self.check()
        if self.tripped:
            assert not (await self.send("resume")).ok
            await self.switch_on(ON_COMMANDS[0])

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
        assert not (await self.send(**command, expires_unix_s=self.rig._clock.unix_s() + 0.4)).ok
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
        self.instrument.is_linked = False
        await sleep(duration_s)
        self.instrument.is_linked = True
        if duration_s > 5:
            self.withdraw(tripped=True)
        await self.aftermath()

    @action(prelude=PRELUDES, is_stopped=[False, True])
    async def stall(self, prelude, is_stopped):
        await self.prepare(prelude)
        if is_stopped:
            await self.send("stop")
        self.instrument.press(False)  # as the guard does
        self.withdraw(tripped=True)
        self.time._now_s += 3
        await sleep(0.3)
        await self.send("reset")  # these were sent meanwhile
        await self.send(**ON_COMMANDS[0])
        await self.aftermath()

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
            self.name = "b" if self.name == "a" else "a"
        else:
            await self.rig.reload(self.config(control=False))
        await self.rig.reload(self.config())
        await self.aftermath()

    @action(
        is_killed=[False, True],
        edit=[None, "rename", "read only", "procedure"],
        damaged=[None, None, "journal.sqlite3", "interlock.json"],
    )
    async def restart(self, is_killed, edit, damaged):
        state, left = self.folder / "state", self.folder / "left"
        await sleep(0.01)  # for a write that is under way
        shutil.copytree(state, left)  # what a kill leaves
        self.withdraw()
        await self.rig.__aexit__()
        self.rig = None
        self.check()
        shutil.rmtree(state if is_killed else left)
        if is_killed:
            left.rename(state)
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
            self.name = "b" if self.name == "a" else "a"
        elif edit == "procedure":
            self.own_procedure = [f"Charge at {0.5 if self.own_procedure else 1} A for 1 hour"]
        elif edit == "read only":
            await self.start(control=False)
            await self.rig.__aexit__()
        self.allowed = bool(self.own_procedure) and not self.has_launched and not self.tripped
        await self.start()
        self.has_launched |= self.instrument.on or (bool(self.own_procedure) and not self.disk_was_full)
        await self.aftermath()


def run_tour(tells_state):
    """Each action with each of its choices, so that a short run leaves no mishap to chance."""
    lab = Lab()
    try:
        lab.begin(tells_state=tells_state)
        for name, choices in ACTIONS.items():
            for turn in range(max(map(len, choices.values()), default=1)):
                getattr(lab, name)(**{key: values[turn % len(values)] for key, values in choices.items()})
    finally:
        lab.teardown()


def run_lab(sequences):
    run_tour(tells_state=True)
    run_tour(tells_state=False)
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
    for removed in sorted({*get_args(Veto), *get_args(Cause)} - {"own_schedule"}) if soak else ["tripped", "found_off"]:

        def other_vetoes(self, *arguments, removed=removed):
            return (each for each in vetoes(self, *arguments) if each[0] != removed)

        def latch_others(self, cause, *arguments, removed=removed, **options):
            if cause != removed:
                latch(self, cause, *arguments, **options)

        with patch.multiple(Interlock, _vetoes=other_vetoes, latch=latch_others), pytest.raises(AssertionError):
            run_lab(SEQUENCES)
            print(f"nothing failed without the rule {removed}")
