"""What a channel notes beside its samples: the cell that it holds, the test that it runs, and its last trip."""

from dataclasses import replace
from typing import Any

from bms_daemon.core.records import TripReading
from bms_daemon.journal.cell_tests import CellTest, Status, free_name
from bms_daemon.journal.journal import Journal
from bms_daemon.rig.channels.announcer import Announcer
from bms_daemon.rig.channels.saved_state import LabelState, TripDetails
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.control.procedures.procedure import Procedure
from bms_daemon.rig.control.procedures.run import ProcedureRun
from bms_daemon.rig.plan import ChannelPlan
from bms_daemon.rig.sampling.moved import Moved
from bms_daemon.rig.sampling.recorder import Labels
from bms_drivers import InputError


class Logbook:
    """At most one test is open. A procedure's stays so while it is paused or tripped, as it may be resumed."""

    def __init__(self, plan: ChannelPlan, clock: Clock, journal: Journal, announcer: Announcer) -> None:
        self.test: CellTest | None = None
        self.tests: dict[str, CellTest] = {}  # by name, oldest first
        self.cell_id = plan.config.cell_id
        self.trip: TripDetails | None = None
        self.moved = Moved()  # in a test that no procedure drives
        self._plan = plan
        self._clock = clock
        self._journal = journal
        self._announcer = announcer
        self._commanded: tuple[float, Moved] | None = None  # the current of a `set_current`, and what it has moved

    @property
    def has_procedure(self) -> bool:
        return self.test is not None and self.test.procedure is not None

    def state(self) -> LabelState:
        configured = self._plan.config.cell_id
        return LabelState(cell_id=self.cell_id, configured_cell_id=configured, moved=self.moved, trip=self.trip)

    def restore(self, state: LabelState, tests: list[CellTest]) -> None:
        self.trip, self.moved = state.trip, state.moved
        if state.configured_cell_id == self._plan.config.cell_id:
            self.cell_id = state.cell_id
        self.tests = {test.name: test for test in tests}
        if tests and tests[-1].last_id is None:
            self.test = tests[-1]
            self.note_pause()
            if not self.has_procedure:
                self._keep(self.test.going_on_with(self._set_up(None), self._clock.unix_s()))

    def begin(self, name: str | None, cell_id: str | None, procedure: Procedure | None = None) -> None:
        if self.test and procedure is None:
            raise InputError(self.why_busy())
        self.end("replaced")
        plan, now_unix_s = self._plan, self._clock.unix_s()
        name = free_name(name, plan.name, now_unix_s, self.tests)
        self.cell_id, self.moved = cell_id or self.cell_id, Moved()
        test = CellTest(
            first_id=self._journal.next_id,
            channel=plan.name,
            name=name,
            start_unix_s=now_unix_s,
            procedure=procedure.name if procedure else None,
            **self._set_up(procedure),
        )
        self._keep(test)
        self._announcer.event("test_started", f"{_title(test)} has begun.")

    def end(self, status: Status) -> None:
        if self.test is None:
            return
        test = self.test.ended(status, self._journal.next_id, self._clock.unix_s())
        self._keep(test)
        self.test = None
        self._announcer.event("test_ended", f"{_title(test)} has ended: {test.outcome}.")

    def end_by_command(self) -> None:
        if self.test is None or self.has_procedure:
            raise InputError(self.why_busy() if self.test else "no test is running. Send begin_test first.")
        self.end("done")

    def why_busy(self) -> str:
        return f"the test {self.test and self.test.name} is open. Send {'stop' if self.has_procedure else 'end_test'}."

    def note_pause(self) -> None:
        if self.test and self.has_procedure and self.test.status == "running":
            self._keep(replace(self.test, status="paused"))

    def note_resume(self, procedure: Procedure) -> None:
        if self.test and self.has_procedure:
            self._keep(
                replace(self.test.going_on_with(self._set_up(procedure), self._clock.unix_s()), status="running")
            )
        else:  # as the config's own procedure begins
            self.begin(self._plan.config.test if procedure.is_own else None, None, procedure)

    def note_trip(self, reason: str, reading: TripReading | None) -> None:
        self.trip = TripDetails(reason=reason, unix_s=self._clock.unix_s(), reading=reading)
        if self.test:
            self._keep(replace(self.test, trip=reason, status="tripped" if self.has_procedure else "running"))

    def labels(
        self,
        run: ProcedureRun | None,
        driver: ProcedureRun | None,
        set_point_a: float | None,
        tripped: bool,
        simulated: bool,
    ) -> Labels:
        """For the next record. `driver` is the run, if that drove the sample."""
        test = self.test
        if set_point_a is None or driver:
            self._commanded = None
        elif self._commanded is None or self._commanded[0] != set_point_a:
            self._commanded = set_point_a, Moved()
        moved, is_moving = None, True
        if test and test.procedure is None:
            moved = self.moved
        elif self._commanded:
            moved = self._commanded[1]
        elif test and run:
            moved, is_moving = run.moved, driver is not None
        return Labels(
            step=driver.step.text if driver else None,
            step_index=driver.index if driver else None,
            tripped=tripped,
            simulated=simulated,
            test=test.name if test else None,
            cell_id=self.cell_id,
            cycle=run.procedure.step_cycles[run.index] if test and run else None,
            set_point_a=set_point_a,
            moved=moved,
            is_moving=is_moving,
        )

    def _set_up(self, procedure: Procedure | None) -> dict[str, Any]:
        cell = self._plan.cell
        return {
            "cell_id": self.cell_id,
            "steps": procedure.outline_json if procedure else None,
            "capacity_ah": self._plan.capacity_ah,
            "cell_file": cell.model_dump_json(exclude_none=True, exclude={"model"} if cell.is_datasheet else None),
        }

    def _keep(self, test: CellTest) -> None:
        self.test = self.tests[test.name] = test
        self._journal.keep_test(test)


def _title(test: CellTest) -> str:
    parts = ", ".join(filter(None, [test.procedure, test.cell_id and f"cell {test.cell_id}"]))
    return f"The test {test.name}" + (f" ({parts})" if parts else "")
