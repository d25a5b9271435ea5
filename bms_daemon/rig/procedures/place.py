"""How far a procedure has come: the part of a run that outlasts a pause and a restart."""

import json
from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import BeforeValidator

from bms_daemon.rig.config.tables import ProcedureTable


@dataclass(slots=True)
class Throughput:
    """Positive on discharge."""

    charge_ah: float = 0.0
    energy_wh: float = 0.0

    def add(self, current_a: float, voltage_v: float | None, interval_s: float) -> None:
        charge_ah = current_a * interval_s / 3600
        self.charge_ah += charge_ah
        self.energy_wh += charge_ah * (voltage_v or 0.0)


def _from_version_1(outline: object) -> object:
    return json.dumps(outline) if isinstance(outline, dict) else outline


@dataclass(slots=True, eq=False)
class Place:
    name: str
    outline: Annotated[str, BeforeValidator(_from_version_1)]  # its steps as JSON, made once: it may be large
    source: ProcedureTable | None = None  # as it was asked for, to be read again
    is_own: bool | None = None  # the config's own; version 1 does not say
    index: int = 0
    elapsed_s: float = 0.0  # for which the output has been driven in this step
    moved: Throughput = field(default_factory=Throughput)  # by this step
    # While it does not run, it is to start by itself, to go on by itself, or to wait for `resume`.
    intent: Literal["start", "go on", "wait"] = "wait"
    set_up: str | None = None  # with which it may go on by itself
    doubt: str | None = None  # why this may not be where it stopped
    # The set point that is taken to flow where no record shows otherwise, and since when it has not been counted.
    driven_a: float = 0.0
    driven_v: float = 0.0
    timed_to_s: float | None = None  # None while the step's clock stands
    metered_to_s: float = 0.0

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
            self.meter(self.driven_a, self.driven_v, now_s)
            self.timed_to_s = None
