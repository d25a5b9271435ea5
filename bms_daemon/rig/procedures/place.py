"""How far a procedure has come: the part of a run that outlasts a pause and a restart."""

import json
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal

from pydantic import BeforeValidator

from bms_daemon.rig.config.tables import ProcedureTable
from bms_daemon.rig.procedures.blocks import StepPath
from bms_daemon.rig.procedures.tally import Tally


@dataclass(slots=True)
class Throughput:
    """Positive on discharge."""

    charge_ah: float = 0.0
    energy_wh: float = 0.0

    def add(self, current_a: float, voltage_v: float | None, interval_s: float) -> None:
        charge_ah = current_a * interval_s / 3600
        self.charge_ah += charge_ah
        self.energy_wh += charge_ah * (voltage_v or 0.0)


@dataclass(frozen=True, slots=True)
class NewTest:
    name: str | None = None
    cell_id: str | None = None


def _from_version_1(outline: object) -> object:
    return json.dumps(outline) if isinstance(outline, dict) else outline


@dataclass(slots=True, eq=False)
class Place:
    name: str
    outline: Annotated[str, BeforeValidator(_from_version_1)]  # its steps as JSON, made once: it may be large
    source: ProcedureTable | None = None  # as it was asked for, to be read again
    is_own: bool | None = None  # the config's own; version 1 does not say
    version: int = 2  # of the shipped procedures in it
    new_test: NewTest | None = None  # to begin when it starts
    path: StepPath | None = None  # empty once it is done. Where there is none yet, it follows from `index`.
    index: int = 0  # among the steps written out
    steps_done: int = 0
    cycles_begun: int = 0
    tallies: dict[str, Tally] = field(default_factory=dict)  # replaced and never changed, so a copy may share it
    chamber_c: float | None = None  # what the procedure last set the chamber to
    has_waited_for_chamber: bool = False  # since then
    # Since a step last ended on its voltage, or a hold on its current, which puts the cell where the procedure means:
    is_from_full: bool = False  # that step was a charge
    is_off_course: bool = False  # somebody has changed what it was to get
    unseen_ah: float = 0.0  # what is only taken to have flowed, either way
    has_called_operator: bool = False  # in this step
    elapsed_s: float = 0.0  # for which the output has been driven in this step
    moved: Throughput = field(default_factory=Throughput)  # by this step
    poll_s: float = 0.0  # for so long after a reading, what flows is as well known as any sample
    # While it does not run, it is to start by itself, to go on by itself, or to wait for `resume`.
    intent: Literal["start", "go on", "wait"] = "wait"
    set_up: str | None = None  # with which it may go on by itself
    doubt: str | None = None  # why this may not be where it stopped
    # The set point that is taken to flow where no record shows otherwise, and since when it has not been counted.
    driven_a: float = 0.0
    driven_v: float = 0.0
    timed_to_s: float | None = None  # None while the step's clock stands
    metered_to_s: float = 0.0

    @property
    def retention(self) -> dict[str, float]:
        tallies = self.tallies.items()
        return {name: each.last_ah / each.first_ah for name, each in tallies if each.last_ah and each.first_ah}

    def at_start(self) -> "Place":
        """Of one that has yet to begin, whatever its steps have become."""
        return replace(self, path=None, tallies={})

    def time(self, now_s: float) -> None:
        if self.timed_to_s is not None:
            self.elapsed_s, self.timed_to_s = self.elapsed_s + max(now_s - self.timed_to_s, 0.0), now_s

    def meter(self, current_a: float, voltage_v: float | None, now_s: float) -> None:
        """By our clock, and never the instrument's."""
        self.moved.add(current_a, voltage_v, max(now_s - self.metered_to_s, 0.0))
        self.metered_to_s = max(self.metered_to_s, now_s)

    def note_off(self, now_s: float) -> None:
        """What may have flowed unseen until now counts against the step, so that it is not moved again."""
        if self.timed_to_s is not None:
            self.time(now_s)
            self.unseen_ah += abs(self.driven_a) * max(now_s - self.metered_to_s - self.poll_s, 0.0) / 3600
            self.meter(self.driven_a, self.driven_v, now_s)
            self.timed_to_s = None
