"""A session that lasts until its procedures have ended, or never will."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Literal

from bms_daemon.core.errors import RunError
from bms_daemon.core.progress import Progress, silent
from bms_daemon.core.records import Event
from bms_daemon.journal.schema import FILE_NAME
from bms_daemon.rig.config import RigConfig
from bms_drivers import InputError
from bms_simulators.bench.session import Session
from bms_simulators.plant.faults import TIME_TOLERANCE_S
from bms_simulators.rehearsal.course import Course, span_text
from bms_simulators.scenarios.scenario import Scenario

LOOK_PERIOD_S = 60.0
STUCK_AFTER_S = 6 * 3600.0  # in which a current of C/6000 would have shown

Ending = Literal["over", "stuck", "out of time", "interrupted"]

log = logging.getLogger(__name__)


class Rehearsal(Session):
    """`tell` is given a line for each block that ends. The scenario's `duration_s` is a cap."""

    def __init__(
        self,
        config: RigConfig,
        scenario: Scenario,
        state_dir: Path,
        speed: float = math.inf,
        use_broker: bool = False,
        progress: Progress = silent,
        tell: Callable[[str], None] = print,
    ) -> None:
        if not any(channel.procedure for channel in config.channels.values()):
            raise InputError(
                f"--until-done: no channel of {config.path} has a procedure. Name one with --procedure, "
                "for the channels that have control = true."
            )
        self.max_size_mb = config.journal.max_size_mb
        uncapped = config.journal.model_copy(update={"max_size_mb": None})  # or its size would say nothing
        config = config.model_copy(update={"journal": uncapped})
        super().__init__(config, scenario, speed, state_dir, use_broker=use_broker, in_memory=True)
        self.courses = {name: Course(name, channel) for name, channel in config.channels.items()}
        self.ending: Ending = "interrupted"
        self.played_s = 0.0
        self.is_journal_whole = True
        self._journal = state_dir / FILE_NAME
        self._progress, self._tell = progress, tell
        self._news = asyncio.Event()
        self._was_sound = False  # whether the daemon started, and ran until it was asked to stop
        self.bench.player.event_listeners.append(self._hear)

    @property
    def journal_bytes(self) -> int:
        """Once it has run."""
        return self._journal.stat().st_size if self._journal.exists() else 0

    async def run(self, started: Callable[[], None]) -> None:
        try:
            await super().run(started)
        except RunError as error:
            if not self._was_sound:
                raise
            # A link that a scenario has cut keeps the daemon from switching off, which must not cost the findings.
            log.warning("as the emulated rig stopped: %s", error)

    async def _play(self) -> None:
        self._was_sound = True
        try:
            await self.bench.wait_for(self._follow())
        except RunError:
            self._was_sound = False
            raise
        finally:
            self.played_s = self.bench.player.now_s()
            await self._look()

    async def _follow(self) -> None:
        player = self.bench.player
        cap_s = player.scenario.duration_s or math.inf
        poll_s = min(channel.period_s for channel in self.config.channels.values() if channel.procedure)
        await self._look()
        while not (ending := self._ending(player.now_s(), cap_s)):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(LOOK_PERIOD_S, cap_s - player.now_s())):
                    await self._news.wait()
            if self._news.is_set():
                self._news.clear()
                await self._look()  # at once, for the step that a trip came in
                await asyncio.sleep(min(poll_s, cap_s - player.now_s()))  # for the daemon to act on it
                await self._be_the_operator()
            await self._look()
            self._show_progress()
        self.ending = ending
        if ending != "out of time":  # an expectation that holds until the end has been seen out
            player.scenario = player.scenario.model_copy(update={"duration_s": player.now_s()})

    def _ending(self, now_s: float, cap_s: float) -> Ending | None:
        courses = self.courses.values()
        scripted_s = max((each.at_s for each in self.bench.player.scenario.commands), default=-math.inf)
        is_scripted = now_s <= scripted_s + LOOK_PERIOD_S
        if not (is_scripted or self._news.is_set() or any(each.may_go_on(now_s) for each in courses)):
            return "over"
        # Of the whole rig, since a channel may rightly wait days for the others in its chamber.
        still_s = now_s - max(scripted_s, *(each.moved_s for each in courses))
        if still_s >= STUCK_AFTER_S and not any(each.has_time_limit for each in courses):
            return "stuck"
        return "out of time" if now_s >= cap_s - TIME_TOLERANCE_S else None

    async def _look(self) -> None:
        for name, status in (await self.bench.statuses()).items():
            self.courses[name].see(status, self.bench.player.plants[name].truth())

    async def _be_the_operator(self) -> None:
        for name, course in self.courses.items():
            if course.needs_operator:
                course.needs_operator = False
                course.refusal = (await self.bench.command(name, {"command": "resume"})).error

    def _show_progress(self) -> None:
        bench = self.bench
        going = [name for name, course in self.courses.items() if course.status.activity == "running"]
        if shares := {name: bench.infos[name].done_share or 0.0 for name in going}:
            last = min(shares, key=shares.__getitem__)
            self._progress(f"{span_text(bench.player.now_s())}: {last} is {self.courses[last].place}", shares[last])

    def _hear(self, channel: str, event: Event) -> None:
        player = self.bench.player
        if self.courses[channel].hear(event, player.now_s()):
            self._news.set()
        if event.kind == "block_done":
            true_ah = player.plants[channel].truth().capacity_ah
            self._tell(f"{channel}: after {span_text(player.now_s())}: {event.message} The plant has {true_ah:.4g} Ah.")
        self.is_journal_whole &= event.kind not in ("journal_full", "journal_failed")
