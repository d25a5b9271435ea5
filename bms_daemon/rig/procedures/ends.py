"""When a step has met its voltage, current, SOC, charge or temperature. One odd sample never ends a step."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from bms_daemon.core.records import Record
from bms_daemon.rig.procedures.blocks import Block, UntilVoltage
from bms_daemon.rig.procedures.place import Throughput
from bms_daemon.rig.procedures.quantities import ABOVE, BELOW
from bms_daemon.rig.procedures.route import End
from bms_daemon.rig.procedures.steps import Step
from bms_daemon.rig.safety.limits import Limits

READINGS_KEPT = 3
TAPER_BAND_V = 0.02
TAPERED_SHARE = 0.9
# A reading this near the line through the two before it needs no other to confirm it.
TREND_BAND_V = 0.008
TREND_BAND_SOC = 0.002
TREND_BAND_C = 0.3
MET_SHARE = 1 - 1e-9  # for the rounding of a sum


class Sample(NamedTuple):
    record: Record
    set_point_a: float | None  # what drove it; None if the procedure did not


def cell_voltages_v(record: Record) -> list[float]:
    known_v = [voltage_v for voltage_v in record.cell_voltage_v or () if voltage_v is not None]
    if known_v or record.voltage_v is None:
        return known_v
    return [record.voltage_v / len(record.cell_soc or [record.soc])]


class VoltageEnd(NamedTuple):
    voltage_v: float
    side: int
    limits: Limits
    depth: int | None = None  # of the block that it ends, if it is not the step's own

    def leading_v(self, record: Record) -> float | None:
        return (min if self.side == BELOW else max)(cell_voltages_v(record), default=None)

    def to_go_v(self, sample: Sample) -> float | None:
        if (leading_v := self.leading_v(sample.record)) is None:
            return None
        to_go_v = self.side * (leading_v - self.voltage_v)
        if not 0 < to_go_v < TAPER_BAND_V:
            return to_go_v
        # An instrument that guards a limit itself cuts its current there, so the voltage may never get past it.
        is_at_limit = min(leading_v - self.limits.min_cell_v, self.limits.max_cell_v - leading_v) < TAPER_BAND_V
        tapers = abs(sample.record.current_a) < TAPERED_SHARE * abs(sample.set_point_a or 0.0)
        return -TAPER_BAND_V if is_at_limit and tapers else to_go_v

    def is_shown_by(self, sample: Sample) -> bool:
        return (to_go_v := self.to_go_v(sample)) is not None and to_go_v <= 0

    def has_overshot(self, record: Record) -> bool:
        if (leading_v := self.leading_v(record)) is None:
            return False
        return leading_v < self.limits.min_cell_v if self.side == BELOW else leading_v > self.limits.max_cell_v


class Ends:
    """Those of a step, and of the blocks around it."""

    def __init__(self, step: Step, chain: Sequence[Block], direction: int, first: Record, limits: Limits) -> None:
        """`direction` is +1 on discharge, -1 on charge, and 0 where only the step's first record can say."""
        self.is_prolonged = False  # by a poll
        self._step = step
        self._soc_direction = direction or (1 if first.soc > (step.until_soc or 0) else -1)
        from_v = middle_v = (limits.min_cell_v + limits.max_cell_v) / 2
        if step.kind != "follow":
            from_v = min(cell_voltages_v(first), default=middle_v)
        side = direction or (BELOW if from_v > (step.until_v or 0) else ABOVE)
        own = ((step.until_v, side), (step.until_below_v, BELOW), (step.until_above_v, ABOVE))
        self._own = [VoltageEnd(voltage_v, side, limits) for voltage_v, side in own if voltage_v is not None]
        # A charge that sets out from below a cut-off has not reached it.
        self._outer = [
            VoltageEnd(*block.until, limits, depth)
            for depth, block in enumerate(chain)
            if isinstance(block.until, UntilVoltage) and (block.until.side != -direction or step.kind == "follow")
        ]
        self.voltages = [*self._outer, *self._own]
        is_down = direction > 0 and step.kind != "hold"
        self.cutoff_v = max((each.voltage_v for each in self.voltages if is_down and each.side == BELOW), default=None)

    def find(self, samples: Sequence[Sample], moved: Throughput, known: End | None) -> End | None:
        """`known` is an end that the caller has found itself."""
        end = self._own_end(samples, moved, known)
        for outer in self._outer:
            if _is_confirmed(samples, outer.to_go_v, TREND_BAND_V):
                reason = f"a cell is at {outer.leading_v(samples[-1].record):.4f} V, which ends the repeat"
                if end and end.is_at_voltage:
                    return end._replace(reason=reason, depth=outer.depth)
                return End("block_voltage", reason, depth=outer.depth)
        # An odd sample, or the cut-off? Only one more under this load can tell whether another pulse may follow.
        is_driven = bool(samples) and samples[-1].set_point_a is not None
        self.is_prolonged = bool(end) and is_driven and any(outer.is_shown_by(samples[-1]) for outer in self._outer)
        return None if self.is_prolonged else end

    def has_overshot(self, record: Record) -> bool:
        """Whether a voltage was passed so far that one more such reading would trip."""
        return any(each.has_overshot(record) for each in self.voltages)

    def is_met_at_rest(self, record: Record) -> bool:
        """A cell that is past the voltage with no current need not be tried under load again."""
        return any(each.is_shown_by(Sample(record, None)) for each in self.voltages) and not self.has_overshot(record)

    def _own_end(self, samples: Sequence[Sample], moved: Throughput, known: End | None) -> End | None:
        for own in self._own:
            if _is_confirmed(samples, own.to_go_v, TREND_BAND_V):
                return End("voltage", f"a cell is at {own.leading_v(samples[-1].record):.4f} V", is_at_voltage=True)
        return known or self._other_end(samples, moved)

    def _other_end(self, samples: Sequence[Sample], moved: Throughput) -> End | None:
        step = self._step
        if step.until_soc is not None and _is_confirmed(samples, self._soc_to_go, TREND_BAND_SOC):
            return End("soc", f"SOC is {100 * samples[-1].record.soc:.1f}%")
        if step.ends_on_temperature and _is_confirmed(samples, self._temperature_to_go_c, TREND_BAND_C):
            return End("temperature", f"the cell is at {samples[-1].record.temperature_c:.1f} degC")
        if (step.until_a or step.until_above_a) and _is_confirmed(samples, self._current_to_go_a, 0):
            return End("current", f"the current is {abs(samples[-1].record.current_a):.4g} A")
        if step.until_ah and abs(moved.charge_ah) >= MET_SHARE * step.until_ah:
            return End("charge", f"it has moved {abs(moved.charge_ah):.4g} Ah")
        if step.until_wh and abs(moved.energy_wh) >= MET_SHARE * step.until_wh:
            return End("energy", f"it has moved {abs(moved.energy_wh):.4g} Wh")
        return None

    def _soc_to_go(self, sample: Sample) -> float:
        return self._soc_direction * (sample.record.soc - (self._step.until_soc or 0.0))

    def _temperature_to_go_c(self, sample: Sample) -> float | None:
        if (temperature_c := sample.record.temperature_c) is None:
            return None
        ends = ((1, self._step.until_above_c), (-1, self._step.until_below_c))
        return min((sign * (end_c - temperature_c) for sign, end_c in ends if end_c is not None), default=None)

    def _current_to_go_a(self, sample: Sample) -> float | None:
        """A hold judges its own taper. The current of another step says nothing of this one."""
        step, size_a = self._step, abs(sample.record.current_a)
        if sample.record.step != step.text:
            return None
        ends = ((1, step.until_above_a), (-1, None if step.kind == "hold" else step.until_a))
        return min((sign * (end_a - size_a) for sign, end_a in ends if end_a is not None), default=None)


def _is_confirmed(samples: Sequence[Sample], to_go: Callable[[Sample], float | None], trend_band: float) -> bool:
    """Whether the last sample is at the end, and so was one of the two before it, or else they led straight to it."""
    if not samples or (last := to_go(samples[-1])) is None or last > 0:
        return False
    earlier = [value for value in map(to_go, list(samples)[:-1]) if value is not None]
    if any(value <= 0 for value in earlier):
        return True
    return len(earlier) == 2 and earlier[1] < earlier[0] and abs(2 * earlier[1] - earlier[0] - last) <= trend_band
