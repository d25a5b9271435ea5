"""A procedure under way: each record in, the next set point out."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from bms_daemon.core.records import Record
from bms_daemon.rig.procedures.blocks import Block, UntilCapacity, names_in
from bms_daemon.rig.procedures.edits import path_after_edit
from bms_daemon.rig.procedures.ends import READINGS_KEPT, Ends, Sample, cell_voltages_v
from bms_daemon.rig.procedures.hold import Hold
from bms_daemon.rig.procedures.place import Place, Throughput
from bms_daemon.rig.procedures.procedure import Procedure
from bms_daemon.rig.procedures.route import BlockEnd, End, Route, StepDone
from bms_daemon.rig.procedures.steps import Step
from bms_daemon.rig.procedures.vetting import RunContext
from bms_daemon.rig.safety.limits import POLLS_WATCHED
from bms_drivers import ControlRange

TELLING_C_RATE = 0.2  # a step of current that shows the resistance
USUAL_CHANGE_SHARE = 0.04  # of a cell's range of voltage, which gives a record whatever the period
EASIER = 1.05  # the ratio of two loads beyond which they differ by more than noise


class ProcedureRun:
    def __init__(self, procedure: Procedure, context: RunContext, place: Place | None = None) -> None:
        """It begins at `place`, or at its first step."""
        self.procedure = procedure
        self.place = replace(
            place or Place("", ""),
            moved=replace(place.moved) if place else Throughput(),
            name=procedure.name,
            outline=procedure.outline_json,
            source=procedure.source,
            is_own=procedure.is_own,
            version=procedure.version,
            poll_s=context.period_s,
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
        self.route = Route(procedure.root, self.place)
        self._arrive()

    @property
    def is_done(self) -> bool:
        return not self.place.path

    @property
    def held_v(self) -> float | None:
        return self.step.level if self._hold and self.is_driving else None

    @property
    def cutoff_v(self) -> float | None:
        """The voltage at which this step ends, if it is heading down."""
        return self._ends.cutoff_v if self._ends else None

    @property
    def done_share(self) -> float:
        """By its steps, or by how near a capacity is to ending it, whichever is further."""
        shares = [self.place.index / self.procedure.root.steps]
        for until in (block.until for block in self.route.chain if isinstance(block.until, UntilCapacity)):
            if (tally := self.place.tallies.get(until.block)) and tally.first_ah and tally.last_ah:
                to_lose_ah = tally.first_ah - until.end_ah(tally.first_ah)
                shares.append((tally.first_ah - tally.last_ah) / to_lose_ah if to_lose_ah > 0 else 0.0)
        return min(max(shares), 1.0)

    def moved_on(self, block: str | None = None) -> tuple["ProcedureRun", list[BlockEnd]]:
        """A copy at the start of that block, or else of the next step, and the blocks that it has left."""
        run = ProcedureRun(self.procedure, self._context, self.place)
        said = run.route.advance(End("skip")) if block is None else run.route.go_to(block)
        run._arrive()
        return run, said

    def in_edited(self, edited: Procedure) -> "ProcedureRun":
        """A copy in the same step. Raises `ValueError` with the reason if the edit has lost that."""
        place = replace(self.place, path=path_after_edit(self.procedure.root, edited.root, self.place))
        Route(edited.root, place).adopt(self.route.chain)
        return ProcedureRun(edited, self._context, place)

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
        if self._context.limits.current_breach(record.current_a):  # an odd sample, or else it trips
            self.place.unseen_ah += abs(record.current_a - self._current_a) * self._context.period_s / 3600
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

    def measure(self) -> float | None:
        """The capacity that the last record has given the blocks around it, by ending a discharge on its voltage."""
        if self.block is None or not self.step.may_measure:
            return None
        end = self.end()
        return self.route.note_capacity(self.step) if end and end.is_at_voltage else None

    def end(self, known: End | None = None) -> End | None:
        """Whether the step is over. `known` is an end that lies outside the records."""
        ends = self._ends or self._enter_step()
        if (left_s := self.left_s) is not None and left_s <= self._context.period_s / 2:
            known = known or End("time", "its time is up")
        if self._hold and self._hold.is_done:
            known = End("current", f"the current is {abs(self._record.current_a):.4g} A", is_at_voltage=True)
        return ends.find(self._samples, self.place.moved, known)

    @property
    def left_s(self) -> float | None:
        return None if self.step.duration_s is None else self.step.duration_s - self.place.elapsed_s

    @property
    def due_in_s(self) -> float:
        """Until the step has had its time, charge or energy at the present set point."""
        if self._ends and self._ends.is_prolonged:
            return self._context.period_s
        step, place, left_s = self.step, self.place, self.left_s
        amounts = (
            (step.until_ah, place.moved.charge_ah, place.driven_a),
            (step.until_wh, place.moved.energy_wh, place.driven_a * place.driven_v),
        )
        dues_s = [3600 * (math.copysign(end, rate) - moved) / rate for end, moved, rate in amounts if end and rate]
        return min([math.inf if left_s is None else left_s, *dues_s])

    def step_done(self, end: End) -> StepDone:
        return StepDone(f"{self.step.text}: {end.reason}.", end.word, self.place.index)

    def next_step(self, end: End) -> list[BlockEnd]:
        said = self.route.advance(end)
        self.is_confirmed, self.is_driving, self._ends, self._hold = False, False, None, None
        self._arrive()
        return said

    def set_point_a(self, now_s: float, instrument: ControlRange) -> float:
        """Call after `end` has found none."""
        self.is_driving, place = True, self.place
        if self._polls_to_rest and ((self._ends and self._ends.voltages) or self._hold):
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
        level, in_watts = step.level, step.kind == "power"
        if step.kind == "follow":
            profile = self.procedure.profile_of(step)
            level, in_watts = profile.mean(self.place.elapsed_s, self._context.period_s), profile.in_watts
        if not (in_watts or step.kind == "resistance"):
            return level
        if not record.voltage_v:
            return self._current_a
        return level / record.voltage_v if in_watts else record.voltage_v / level

    def _arrive(self) -> None:
        """Work out once what each record of the step needs."""
        if self.is_done:
            return
        chain, place = self.route.chain, self.place
        self.step, names = self._as_measured(chain), names_in(chain)
        self.cycle = place.cycles_begun if any(block.is_cycle for block in chain) else None
        self.block = names[-1] if names else None
        self.block_path = self.route.block_path(chain) or None
        period = self.step.period or next((block.period for block in reversed(chain) if block.period), None)
        usual_v = USUAL_CHANGE_SHARE * (self._context.cell.full_v - self._context.cell.empty_v)
        self.period = period and period._replace(change_v=period.change_v or usual_v)

    def _as_measured(self, chain: list[Block]) -> Step:
        """Its last block's step, with the C-rates and shares that the capacities so far give it."""

        def factor(name: str | None) -> float:
            last_ah = self.place.tallies[name].last_ah if name in self.place.tallies else None
            return last_ah / self._context.capacity_ah if last_ah else 1.0

        step, rated_by = chain[-1].step, next((block.capacity for block in reversed(chain) if block.capacity), None)
        assert step is not None
        return step.scaled(factor(rated_by), factor(step.share_of))

    def _enter_step(self) -> Ends:
        step, record, root, index = self.step, self._record, self.procedure.root, self.place.index
        if step.kind == "hold":
            before = self._as_measured(root.along(root.path_of(index - 1))) if index else None
            self._hold = Hold(step, before, self._context)
        direction = self._hold.direction if self._hold else step.direction
        self._ends = Ends(step, self.route.chain, direction, record, self._context.limits)
        # A gentler step after a harder one gets its chance: the voltages so far are the harder one's.
        is_steady = step.kind in ("current", "power", "resistance")
        if is_steady and self._ends.voltages and direction * record.current_a > EASIER * abs(self._wanted_a()):
            self._samples.clear()
        return self._ends
