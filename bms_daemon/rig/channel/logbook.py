"""What a channel notes beside its samples: the cell that it holds, and the test that it runs."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Any

from bms_daemon.cell import Cell
from bms_daemon.cell.filter_settings import RETIRED_SETTINGS
from bms_daemon.core.records import Report
from bms_daemon.journal.cell_tests import CellTest, Status, free_name
from bms_daemon.journal.journal import Journal
from bms_daemon.rig.channel.plan import ChannelPlan
from bms_daemon.rig.channel.state import LabelState
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.procedures.place import NewTest, Throughput
from bms_daemon.rig.procedures.procedure import Procedure
from bms_drivers import InputError


class Logbook:
    """At most one test is open. A procedure's stays so while it is paused or tripped, as it may be resumed."""

    def __init__(self, plan: ChannelPlan, clock: Clock, journal: Journal, report: Report) -> None:
        self.test: CellTest | None = None
        self.tests: dict[str, CellTest] = {}  # by name, oldest first
        self.labels = LabelState()
        self._plan = plan
        self._clock = clock
        self._journal = journal
        self._report = report

    @property
    def has_procedure(self) -> bool:
        return self.test is not None and self.test.procedure is not None

    def restore(self, labels: LabelState, tests: list[CellTest]) -> None:
        self.labels = labels
        if labels.configured_cell_id != self._plan.config.cell_id:
            labels.cell_id = labels.configured_cell_id = self._plan.config.cell_id
        self.tests = {test.name: test for test in tests}
        if tests and tests[-1].last_id is None:
            self.test = tests[-1]
            self.note_pause()
            if not self.has_procedure:
                self._keep(self._going_on(self.test, None))

    def begin(self, name: str | None, cell_id: str | None, procedure: Procedure | None = None) -> None:
        if self.test and procedure is None:
            raise InputError(self.why_busy())
        self.end("replaced")
        plan, now_unix_s = self._plan, self._clock.unix_s()
        name = free_name(name, plan.name, now_unix_s, self.tests)
        self.labels.cell_id, self.labels.moved = cell_id or self.labels.cell_id, Throughput()
        test = CellTest(
            first_id=self._journal.next_id,
            channel=plan.name,
            name=name,
            start_unix_s=now_unix_s,
            procedure=procedure.name if procedure else None,
            **self._set_up(procedure),
        )
        self._keep(test)
        self._report("test_started", f"{_title(test)} has begun.")

    def end(self, status: Status) -> None:
        if self.test is None:
            return
        test = self.test.ended(status, self._journal.next_id, self._clock.unix_s())
        self._keep(test)
        self.test = None
        self._report("test_ended", f"{_title(test)} has ended: {test.outcome}.")

    def end_by_command(self) -> None:
        if self.test is None or self.has_procedure:
            raise InputError(self.why_busy() if self.test else "no test is running. Send begin_test first.")
        self.end("done")

    def correct_cell_id(self, cell_id: str) -> None:
        was, self.labels.cell_id = self.labels.cell_id, cell_id
        if self.test:
            self._keep(self.test.with_cell_id(cell_id))
        self._report("cell_id_corrected", f"The cell is {cell_id}" + (f", and not {was}." if was else "."))

    def why_busy(self) -> str:
        return f"the test {self.test and self.test.name} is open. Send {'stop' if self.has_procedure else 'end_test'}."

    def note_pause(self) -> None:
        if self.test and self.has_procedure and self.test.status == "running":
            self._keep(replace(self.test, status="paused"))

    def note_run(self, procedure: Procedure, new_test: NewTest | None) -> None:
        if new_test:
            self.begin(new_test.name, new_test.cell_id, procedure)
        elif self.test and self.has_procedure:
            self._keep(replace(self._going_on(self.test, procedure), status="running"))
        else:  # as the config's own procedure begins
            self.begin(self._plan.config.test if procedure.is_own else None, None, procedure)

    def note_trip(self, reason: str) -> None:
        if self.test:
            self._keep(replace(self.test, trip=reason, status="tripped" if self.has_procedure else "running"))

    def _going_on(self, test: CellTest, procedure: Procedure | None) -> CellTest:
        set_up = self._set_up(procedure)
        with suppress(ValueError):  # an earlier release kept settings that now do nothing
            if test.cell_file and _in_force(Cell.model_validate(json.loads(test.cell_file))) == _in_force(
                self._plan.cell
            ):
                set_up["cell_file"] = test.cell_file
        return test.going_on_with(set_up, self._clock.unix_s())

    def _set_up(self, procedure: Procedure | None) -> dict[str, Any]:
        cell = self._plan.cell
        return {
            "cell_id": self.labels.cell_id,
            "steps": procedure.outline_json if procedure else None,
            "capacity_ah": self._plan.capacity_ah,
            "cell_file": cell.model_dump_json(exclude_none=True, exclude={"model"} if cell.is_datasheet else None),
        }

    def _keep(self, test: CellTest) -> None:
        self.test = self.tests[test.name] = test
        self._journal.keep_test(test)


def _in_force(cell: Cell) -> str:
    return cell.model_dump_json(exclude={"filters": {"joint": set(RETIRED_SETTINGS)}})


def _title(test: CellTest) -> str:
    parts = ", ".join(filter(None, [test.procedure, test.cell_id and f"cell {test.cell_id}"]))
    return f"The test {test.name}" + (f" ({parts})" if parts else "")
