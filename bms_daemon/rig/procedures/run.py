"""A procedure under way: each record in, the next set point out."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from itertools import takewhile

import numpy as np

from bms_daemon.core.records import Record
from bms_daemon.rig.procedures.ends import READINGS_KEPT, Ends, Sample, cell_voltages_v
from bms_daemon.rig.procedures.hold import Hold
from bms_daemon.rig.procedures.place import Place, Throughput
from bms_daemon.rig.procedures.procedure import Procedure
from bms_daemon.rig.procedures.steps import Step
from bms_daemon.rig.procedures.vetting import RunContext
from bms_daemon.rig.safety.limits import POLLS_WATCHED
from bms_drivers import ControlRange

TELLING_C_RATE = 0.2  # a step of current that shows the resistance
EASIER = 1.05  # the ratio of two loads beyond which they differ by more than noise


class ProcedureRun:
    def __init__(self, procedure: Procedure, context: RunContext, place: Place | None = None) -> None:
        """It begins at `place`, or at its first step."""
        self.procedure = procedure
        self.place = replace(
            place or Place("", ""),
            name=procedure.name,
            outline=procedure.outline_json,
            source=procedure.source,
            is_own=procedure.is_own,
        )
        self.is_driving = False  # this step's set point has been given, so it drove the interval that a record ends
        self.is_confirmed = False  # the instrument has taken it
        self.wanted_a = 0.0  # before the instrument's range and the limits cut it
        self._context = context
        self._samples: deque[Sample] = deque(maxlen=READINGS_KEPT)
        self._ends: Ends | None = None
        self._hold: Hold | None = None
        self._current_a = 0.0
        self._polls_to_rest = 0
        self._seen_ohm = 0.0
        self._before: tuple[float, float] | None = None  # the last current and mean cell voltage

    @property
    def is_done(self) -> bool:
        return self.place.index >= len(self.procedure.steps)

    @property
    def step(self) -> Step:
        return self.procedure.steps[self.place.index]

    @property
    def cycle(self) -> int | None:
        return self.procedure.step_cycles[self.place.index]

    @property
    def held_v(self) -> float | None:
        return self.step.level if self._hold and self.is_driving else None

    @property
    def cutoff_v(self) -> float | None:
        """The voltage at which this step ends, if it is heading down."""
        step = self.step
        direction = self.procedure.profiles[step.file].direction if step.kind == "follow" else step.level
        return step.until_v if direction > 0 else None

    @property
    def chamber_c(self) -> float | None:
        """What the last step before this one set the chamber to."""
        asked_c = (self.procedure.steps[index].chamber_c for index in reversed(range(self.place.index)))
        return next((each for each in asked_c if each is not None), None)

    @property
    def has_waited_for_chamber(self) -> bool:
        """Since it last set that."""
        done = takewhile(lambda step: step.chamber_c is None, reversed(self.procedure.steps[: self.place.index]))
        return any(step.until_within_c is not None for step in done)

    def begin(self, recent: Iterable[Record]) -> None:
        """Start or resume, with the channel's last records to confirm an end that is met already."""
        self._samples = deque((Sample(record, None) for record in recent), READINGS_KEPT)

    def pause(self) -> None:
        """The step runs on until its place's `note_off`, as the output does until it is off."""
        self.is_driving, self._ends, self._hold, self._polls_to_rest = False, None, None, 0
        self.wanted_a = self._current_a = 0.0

    def has_driven(self, current_a: float, taken_a: float | None) -> bool:
        """Whether a reading is this step's. Until the instrument has taken its set point, only the current can tell."""
        if not self.is_driving or taken_a is None:
            return False
        return self.is_confirmed or abs(current_a - self._current_a) <= min(abs(current_a - taken_a), abs(current_a))

    def note_on(self, now_s: float) -> None:
        """The step's current begins no earlier than now, as on a slow instrument."""
        if self.place.timed_to_s is not None:
            self.place.timed_to_s = self.place.metered_to_s = now_s

    def take(self, record: Record, now_s: float) -> None:
        self._note_resistance(record)
        self._record, driven_from_s = record, self.place.elapsed_s
        self.place.time(now_s)
        if self._polls_to_rest:
            self._polls_to_rest -= 1
            if self._ends and self._ends.is_met_at_rest(record):
                self._samples.append(Sample(record, None))
            return
        self._samples.append(Sample(record, self._current_a if self.is_driving else None))
        if self._hold and self.is_driving:
            self._hold.take(record, self._current_a)
        if self.is_driving and self._ends and self._ends.has_overshot(record):
            # An odd sample, or the real end? Under load a second one would trip, so rest, and then do this poll again.
            self._polls_to_rest = POLLS_WATCHED - 1
            self.place.elapsed_s = driven_from_s if self.step.kind == "follow" else self.place.elapsed_s

    def end_reason(self) -> str | None:
        if (left_s := self.left_s) is not None and left_s <= self._context.period_s / 2:
            return "its time is up"
        ends = self._ends or self._enter_step()
        if self._hold and self._hold.is_done:
            return f"the current is {abs(self._record.current_a):.4g} A"
        return ends.reason(self._samples, self.place.moved)

    @property
    def left_s(self) -> float | None:
        return None if self.step.duration_s is None else self.step.duration_s - self.place.elapsed_s

    @property
    def due_in_s(self) -> float:
        """Until the step has had its time, charge or energy at the present set point."""
        step, place, left_s = self.step, self.place, self.left_s
        amounts = (
            (step.until_ah, place.moved.charge_ah, place.driven_a),
            (step.until_wh, place.moved.energy_wh, place.driven_a * place.driven_v),
        )
        dues_s = [3600 * (math.copysign(end, rate) - moved) / rate for end, moved, rate in amounts if end and rate]
        return min([math.inf if left_s is None else left_s, *dues_s])

    def next_step(self) -> None:
        self.place.timed_to_s, self.is_confirmed = None, False
        self.place.index, self.place.moved = self.place.index + 1, Throughput()
        self.place.elapsed_s, self.is_driving, self._ends, self._hold = 0.0, False, None, None

    def set_point_a(self, now_s: float, instrument: ControlRange) -> float:
        """Call after `end_reason` has found none."""
        self.is_driving, place = True, self.place
        if self._polls_to_rest and (self.step.until_v is not None or self._hold):
            if self._hold:
                self._current_a = 0.0  # the last current was too much, so it works its way up
            place.timed_to_s = None
            return 0.0
        self._polls_to_rest, place.timed_to_s, place.metered_to_s = 0, now_s, max(place.metered_to_s, now_s)
        self.wanted_a, limits = self._wanted_a(), self._context.limits
        most_charge_a = min(limits.max_charge_a, instrument.max_charge_a)
        self._current_a = min(max(self.wanted_a, -most_charge_a), limits.max_discharge_a, instrument.max_discharge_a)
        place.driven_a, place.driven_v = self._current_a, self._record.voltage_v or place.driven_v
        return self._current_a + 0.0

    def _note_resistance(self, record: Record) -> None:
        voltages_v, before = cell_voltages_v(record), self._before
        self._before = (record.current_a, sum(voltages_v) / len(voltages_v)) if voltages_v else None
        if before and self._before and abs(record.current_a - before[0]) > TELLING_C_RATE * self._context.capacity_ah:
            self._seen_ohm = (before[1] - self._before[1]) / (record.current_a - before[0])

    def _wanted_a(self) -> float:
        step, record = self.step, self._record
        if self._hold:
            return self._hold.current_a(record, self._current_a, self._seen_ohm)
        if step.kind == "follow":
            return self.procedure.profiles[step.file].mean_current_a(self.place.elapsed_s, self._context.period_s)
        if step.kind == "power":
            return step.level / record.voltage_v if record.voltage_v else self._current_a
        return step.level

    def _enter_step(self) -> Ends:
        step, record = self.step, self._record
        if step.kind == "hold":
            self._hold = Hold(self.procedure.steps, self.place.index, self._context)
            direction = self._hold.direction
        elif step.kind == "follow":
            direction = self.procedure.profiles[step.file].direction
        else:
            direction = int(np.sign(step.level))
            # A gentler step after a harder one gets its chance: the voltages so far are the harder one's.
            previous_level = record.current_a * ((record.voltage_v or 0) if step.kind == "power" else 1)
            if step.until_v is not None and direction * previous_level > EASIER * abs(step.level):
                self._samples.clear()
        self._ends = Ends(step, direction, record, self._context.limits)
        return self._ends
