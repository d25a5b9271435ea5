"""When a step has met its voltage, SOC, charge or temperature. One odd sample never ends a step."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from bms_daemon.core.records import Record
from bms_daemon.rig.procedures.place import Throughput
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


class Ends:
    """`direction` is +1 on discharge, -1 on charge, and 0 where only the step's first record can say."""

    def __init__(self, step: Step, direction: int, first: Record, limits: Limits) -> None:
        self._step = step
        self._limits = limits
        self._soc_direction = direction or (1 if first.soc > (step.until_soc or 0) else -1)
        first_v = min(cell_voltages_v(first), default=(limits.min_cell_v + limits.max_cell_v) / 2)
        self._voltage_direction = direction or (1 if first_v > (step.until_v or 0) else -1)
        if not direction and step.until_v is not None and step.kind == "follow":
            self._voltage_direction = 1 if step.until_v < (limits.min_cell_v + limits.max_cell_v) / 2 else -1

    def reason(self, samples: Sequence[Sample], moved: Throughput) -> str | None:
        if self._step.until_soc is not None and _is_confirmed(samples, self._soc_to_go, TREND_BAND_SOC):
            return f"SOC is {100 * samples[-1].record.soc:.1f}%"
        if self._step.until_v is not None and _is_confirmed(samples, self._voltage_to_go_v, TREND_BAND_V):
            return f"a cell is at {self._leading_v(samples[-1].record):.4f} V"
        if self._step.ends_on_temperature and _is_confirmed(samples, self._temperature_to_go_c, TREND_BAND_C):
            return f"the cell is at {samples[-1].record.temperature_c:.1f} degC"
        if self._step.until_ah and abs(moved.charge_ah) >= MET_SHARE * self._step.until_ah:
            return f"it has moved {abs(moved.charge_ah):.4g} Ah"
        if self._step.until_wh and abs(moved.energy_wh) >= MET_SHARE * self._step.until_wh:
            return f"it has moved {abs(moved.energy_wh):.4g} Wh"
        return None

    def has_overshot(self, record: Record) -> bool:
        """Whether the step's own voltage was passed so far that one more such reading would trip."""
        leading_v = self._leading_v(record)
        if self._step.until_v is None or leading_v is None:
            return False
        return (
            leading_v < self._limits.min_cell_v if self._voltage_direction > 0 else leading_v > self._limits.max_cell_v
        )

    def is_met_at_rest(self, record: Record) -> bool:
        """A cell that is past the step's voltage with no current need not be tried under load again."""
        to_go_v = self._voltage_to_go_v(Sample(record, None))
        return to_go_v is not None and to_go_v <= 0 and not self.has_overshot(record)

    def _soc_to_go(self, sample: Sample) -> float:
        return self._soc_direction * (sample.record.soc - (self._step.until_soc or 0.0))

    def _temperature_to_go_c(self, sample: Sample) -> float | None:
        if (temperature_c := sample.record.temperature_c) is None:
            return None
        ends = ((1, self._step.until_above_c), (-1, self._step.until_below_c))
        return min((sign * (end_c - temperature_c) for sign, end_c in ends if end_c is not None), default=None)

    def _leading_v(self, record: Record) -> float | None:
        return (min if self._voltage_direction > 0 else max)(cell_voltages_v(record), default=None)

    def _voltage_to_go_v(self, sample: Sample) -> float | None:
        leading_v = self._leading_v(sample.record)
        if leading_v is None or self._step.until_v is None:
            return None
        to_go_v = self._voltage_direction * (leading_v - self._step.until_v)
        # An instrument that guards a limit itself cuts its current there, so the voltage may never get past it.
        is_at_limit = min(leading_v - self._limits.min_cell_v, self._limits.max_cell_v - leading_v) < TAPER_BAND_V
        tapers = abs(sample.record.current_a) < TAPERED_SHARE * abs(sample.set_point_a or 0.0)
        return -TAPER_BAND_V if 0 < to_go_v < TAPER_BAND_V and is_at_limit and tapers else to_go_v


def _is_confirmed(samples: Sequence[Sample], to_go: Callable[[Sample], float | None], trend_band: float) -> bool:
    """Whether the last sample is at the end, and so was one of the two before it, or else they led straight to it."""
    if not samples or (last := to_go(samples[-1])) is None or last > 0:
        return False
    earlier = [value for value in map(to_go, list(samples)[:-1]) if value is not None]
    if any(value <= 0 for value in earlier):
        return True
    return len(earlier) == 2 and earlier[1] < earlier[0] and abs(2 * earlier[1] - earlier[0] - last) <= trend_band
