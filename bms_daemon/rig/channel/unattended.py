"""What a driven channel starts when nobody is there: the config's procedure, its queue, and `auto_resume`."""

import asyncio
import math
from contextlib import suppress

from bms_daemon.mqtt import commands
from bms_daemon.rig.channel.driven import Driven
from bms_daemon.rig.procedures.place import Place
from bms_daemon.rig.procedures.run import ProcedureRun
from bms_daemon.rig.safety.interlock import Ticket, Withdrawal
from bms_daemon.rig.safety.outputs import DEVICE_FAILURES
from bms_drivers import InputError, Reading

MAX_QUEUED = 20
START_TRIES = 3
RETRY_S = 1.0
GOOD_FOR_S = 10.0  # the readings, before a procedure goes on by itself
DAY_S = 86_400


class Unattended(Driven):
    _good_since_s = math.inf

    def start(self, delay_s: float) -> None:
        super().start(delay_s)
        self.tasks.spawn(self._start_own_procedure())

    async def obey(self, command: commands.Command, ticket: Ticket) -> None:
        match command:
            case commands.QueueProcedure():
                await self._queue(command, ticket)
            case commands.ClearQueue():
                self._clear_queue()
            case _:
                await super().obey(command, ticket)

    def _protect(self, breach: str | None, reading: Reading, now_s: float) -> None:
        super()._protect(breach, reading, now_s)
        if self._may_auto_resume:
            is_believed = self._judged is not None and self._judged[1] is reading
            self._await_good_readings(is_believed and self.supervisor.is_clear and self.output_state == "off", now_s)

    def _note_failure(self, error: Exception) -> None:
        super()._note_failure(error)
        self._good_since_s = math.inf

    def _go_off(self, withdrawal: Withdrawal) -> None:
        self._good_since_s = math.inf
        super()._go_off(withdrawal)

    async def _queue(self, command: commands.QueueProcedure, ticket: Ticket) -> None:
        """It is vetted now, and again when its turn comes."""
        self.interlock.check(ticket, self._clock.monotonic_s())
        if len(self.state.control.queue) >= MAX_QUEUED:
            raise InputError(f"{MAX_QUEUED} procedures are queued already. Put several into one.")
        run = await self._new_run(command)
        await self._vet(run.procedure, self.runner.instrument if self.runner.run else None)
        self.interlock.check(ticket, self._clock.monotonic_s())
        if self.place is None:
            return await self._run(run, ticket, "procedure_started", [])
        self.state.control.queue += (run.place,)
        ahead = len(self.state.control.queue)
        return self.publisher.event("procedure_queued", f"{run.procedure.name} has {ahead} ahead of it.")

    def _clear_queue(self) -> None:
        self.state.control.queue = ()
        if self.place and self.place.new_test:  # its turn has come, but it has yet to start
            self._hold(None)

    def _note_step(self, run: ProcedureRun, goes_on: bool = True) -> None:
        """The next in the queue is a paused procedure until it has started, so that no mishap loses it."""
        super()._note_step(run, goes_on)
        latched = self.state.control
        if run.is_done and latched.queue:
            latched.procedure, latched.queue = latched.queue[0], latched.queue[1:]
            self.commit()
            ticket = self.interlock.ticket(self._clock.monotonic_s())
            self.tasks.spawn(self._take_up(self.place, ticket if goes_on else None))

    async def _take_up(self, place: Place | None, ticket: Ticket | None) -> None:
        async with self.commands_turn:
            with suppress(InputError, *DEVICE_FAILURES):  # starting it says why
                run, _ = await self._as_edited()
                if self.place is place:
                    self._hold(run)
                    place = run.place
                    self.commit(is_urgent=True)
        if ticket:
            await self._start(place, ticket)
        elif place and self.place is place:
            self.publisher.event("procedure_paused", f"{place.name} is next in the queue, and waits for resume.")

    def _await_good_readings(self, is_good: bool, now_s: float) -> None:
        self._good_since_s = min(self._good_since_s, now_s) if is_good else math.inf
        if now_s >= self._good_since_s + GOOD_FOR_S and not self.commands_turn.locked():
            self._good_since_s = math.inf
            self.tasks.spawn(self._auto_resume())

    async def _auto_resume(self) -> None:
        """Each try counts towards the day's number, so that nothing is tried without end."""
        async with self.commands_turn:
            latched, now_s = self.state.control, self._clock.monotonic_s()
            most = self.plan.config.max_auto_resumes_per_day
            if not (self.place and self._may_auto_resume):
                return
            recent_s = [each for each in latched.auto_resumes_s if each > now_s - DAY_S]
            if len(recent_s) >= most:
                self._wait_for_resume()
                message = f"It has gone on by itself max_auto_resumes_per_day = {most} times, and now waits for resume."
                self.publisher.event("procedure_paused", message)
                self.commit()
                return
            latched.auto_resumes_s, why = [*recent_s, now_s], latched.trip.reason if latched.trip else "a restart"
            self.commit()
            try:
                await self._resume_unchanged(self.interlock.ticket(now_s))
            except (InputError, *DEVICE_FAILURES) as error:
                self.publisher.event("procedure_refused", f"It could not go on by itself: {error}")
            else:
                message = f"It has gone on by itself, {len(recent_s) + 1} of {most} times in a day, after: {why}."
                self.publisher.event("auto_resumed", message)
            self.commit()

    async def _resume_unchanged(self, ticket: Ticket) -> None:
        run, change = await self._as_edited()
        marks = await asyncio.to_thread(self._store.marks_of, self.plan.name)  # left by a stop that went unheard
        if run.place.intent != "go on" or marks.keys() & {"stopped", "paused"}:
            self._wait_for_resume()
            raise InputError(f"{run.place.name} has been edited or stopped. Send reset and resume if it is to go on.")
        self.interlock.reset(ticket, self._clock.monotonic_s())
        await self._resume(run, change, ticket, "procedure_resumed")

    async def _start_own_procedure(self) -> None:
        await self.poller.has_polled.wait()
        while self._starts_itself and self.supervisor.inhibit_reason():
            await self._clock.sleep(min(self.plan.config.period_s, RETRY_S))
        async with self.commands_turn:
            if not self._starts_itself:
                return None
            place, ticket = self.place, self.interlock.ticket(self._clock.monotonic_s())
            self._wait_for_resume()
            self.commit()
            if not await asyncio.shield(self._store.save()):  # or the next daemon might start it again
                message = "The procedure waits for resume, as its start cannot be saved. Free some disk."
                return self.publisher.event("procedure_paused", message)
        return await self._start(place, ticket)

    async def _start(self, place: Place | None, ticket: Ticket) -> None:
        for tries in range(1, START_TRIES + 1):
            async with self.commands_turn:
                if self.place is not place or self.activity != "paused":  # a command came first
                    return None
                try:
                    self._require_ready(ticket)
                    await self._resume(*await self._as_edited(), ticket, "procedure_started")
                    return self.commit()
                except (InputError, *DEVICE_FAILURES) as error:
                    is_final = isinstance(error, InputError) or tries == START_TRIES
                    if is_final or tries == 1:
                        advice = "Mend that, and send resume." if is_final else "Trying again."
                        self.publisher.event(
                            "procedure_refused", f"{str(error).removesuffix(advice).rstrip('. ')}. {advice}"
                        )
                    if is_final:
                        return None
            await self._clock.sleep(RETRY_S)
        return None
