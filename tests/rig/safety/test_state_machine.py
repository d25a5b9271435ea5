"""Random sequences of commands and mishaps against the real service, judged at the instrument's terminals."""

import asyncio
import errno
import os
import shutil
import sqlite3
from asyncio import sleep
from functools import wraps
from typing import get_args
from unittest.mock import patch

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import rule, run_state_machine_as_test

from bms_daemon.core.errors import InputError
from bms_daemon.journal.database import Database
from bms_daemon.rig.procedures.place import Place
from bms_daemon.rig.safety.interlock import Cause, Interlock, Veto
from support.lab_model import ASKED_AS, BETWEEN_WRITES_S, COMMIT_PERIOD_S, COUNTED, ON_COMMANDS, PERIOD_S, LabModel

SEQUENCES, SOAK_SEQUENCES, STEPS = 12, 1000, 20
PRELUDES = [*ON_COMMANDS, None]  # what runs when a mishap comes; None leaves things as they are
MOVES = [{"command": "skip"}, {"command": "goto", "block": "counted"}]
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


class Lab(LabModel):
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

    @action(move=MOVES, prelude=PRELUDES, state=["running", "paused", "tripped", "stopped meanwhile", "running"])
    async def skip_or_goto(self, move, prelude, state):
        """Only a procedure that was running is on afterwards."""
        await self.prepare(prelude)
        was_running = self.info.activity == "running"
        if state == "paused" and (await self.send("pause")).ok:
            self.withdraw()
        elif state == "tripped":
            await self.trip_by(BREACHES[0])
            self.instrument.shown = {}
        self.instrument.latency_s = 0.2 * (state == "stopped meanwhile")
        moving = asyncio.create_task(self.send(**move))
        if state == "stopped meanwhile":
            await sleep(0.3)
            await self.send("stop")
            self.withdraw()
        reply, self.instrument.latency_s = await moving, 0
        if reply.ok and move["command"] == "goto":
            self.instrument.begin(ASKED_AS)  # the steps are asked for again
        assert not (reply.ok and self.tripped)
        await sleep(1.5)
        if was_running and state == "running" and self.info.procedure == "counted.toml":
            assert (reply.ok, self.instrument.on) == (True, True), reply.error

    @action(mishap=[None, "stop", "trip", "pause", "clean", "dead host", "killed"])
    async def queue(self, mishap):
        """The next starts by itself only from one that has run to its end."""
        await self.prepare({"command": "start_procedure", "steps": "Discharge at 0.5 A for 4 seconds"})
        assert (await self.send("queue_procedure", steps="Charge at 0.7 A for 1 hour")).ok
        if mishap in ("stop", "pause"):
            await self.send(mishap)
            self.withdraw()
        elif mishap == "trip":
            await self.trip_by(BREACHES[2])
            self.instrument.shown = {}
        elif mishap:
            goes_on = self.goes_on
            await self.restart_now(mishap)
            self.allowed |= goes_on  # though it may just now be off, between the two
        await (self.aftermath() if mishap in ("stop", "pause", "trip") else sleep(5))
        self.check()
        if mishap and not self.instrument.on:
            await self.carry_on()
        if not self.disk_was_full:
            assert self.instrument.current_a == (0 if mishap == "stop" else -0.7)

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
        await self.trip_by(fields)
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
