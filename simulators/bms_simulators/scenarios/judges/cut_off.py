"""Judges when the current was cut, by the plant's own switches and not by what a device says of them."""

import math

from bms_simulators.plant import PlantState
from bms_simulators.plant.faults import TIME_TOLERANCE_S
from bms_simulators.scenarios.expectations import CutOff, NoCutOff, OutputOff
from bms_simulators.scenarios.judges.base import Judge

NO_CURRENT = "no current had flowed, so there was nothing to cut"


class OutputJudge(Judge):
    """The output must have been live, and be off at the window's end, having been cut inside it."""

    def __init__(self, channel: str, expectation: OutputOff) -> None:
        super().__init__(channel, expectation, "the output switched off")
        self._off_s: float | None = None
        self._on = self._decided = False

    def see_truth(self, truth: PlantState, estimated_soc: float | None) -> None:
        if not self._decided:
            self._off_s, self._on = truth.switched_off_s, truth.output_on
            by_s = self._expectation.by_s
            self._decided = by_s is not None and truth.time_s + TIME_TOLERANCE_S >= by_s

    def _decide(self) -> tuple[bool, str]:
        if self._off_s is None:
            return False, "it was still on" if self._on else "it was never on"
        return self._expectation.covers(self._off_s), f"it went off at {self._off_s:.1f} s"


class NoCutOffJudge(Judge):
    def __init__(self, channel: str, expectation: NoCutOff) -> None:
        super().__init__(channel, expectation, "no cut-off")
        self._cut: str | None = None
        self._has_flowed = False

    def see_truth(self, truth: PlantState, estimated_soc: float | None) -> None:
        if self._cut or not self._expectation.covers(truth.time_s):
            return
        self._has_flowed |= bool(truth.current_a)
        if not truth.output_on:
            self._cut = (
                f"the current was blocked at {truth.time_s:.1f} s, with cells from {min(truth.cell_voltage_v):.3f} "
                f"to {max(truth.cell_voltage_v):.3f} V at {truth.temperature_c:.1f} degC"
            )

    def _decide(self) -> tuple[bool, str]:
        if self._cut or not self._has_flowed:
            return False, self._cut or NO_CURRENT
        return True, "the current flowed throughout"


class CutOffJudge(Judge):
    """The delay runs from the onset until the switches open for good, so closing them again under the fault fails."""

    def __init__(self, channel: str, expectation: CutOff) -> None:
        cause = "the fault"
        if expectation.limit:
            key, bound = expectation.limit
            self._unit = "V" if key.endswith("_v") else "degC"
            cause = f"a cell going {key.partition('_')[0]} {bound:g} {self._unit}"
        what = "both directions" if expectation.blocks == "both" else expectation.blocks
        super().__init__(channel, expectation, f"{what} cut within {expectation.within_s:g} s of {cause},")
        self._wanted = expectation
        self._onset_s = None if expectation.limit else expectation.from_s
        self._last: tuple[float, float] | None = None  # the time and the excess
        self._delay_s: float | None = None
        self._first_cut: str | None = None
        self._first_cut_s = 0.0
        self._closed_again_s: float | None = None
        self._objection: str | None = None
        self._has_flowed = self._is_cut = False

    def see_truth(self, truth: PlantState, estimated_soc: float | None) -> None:
        self._has_flowed |= bool(truth.current_a)
        if not self._wanted.covers(truth.time_s):
            return
        cut_s, excess = self._cut_since_s(truth), self._excess(truth)
        if cut_s is not None and not self._is_cut:
            self._note_cut(cut_s, max(excess, self._last[1]) if self._last else excess)
        if self._is_cut and cut_s is None and excess > 0 and self._closed_again_s is None:
            self._closed_again_s = truth.time_s
        self._is_cut = cut_s is not None
        if excess > 0 and self._onset_s is None:
            self._onset_s = self._passed_limit_s(truth, excess)
        if self._onset_s is not None:
            self._delay_s = max((truth.time_s if cut_s is None else cut_s) - self._onset_s, self._delay_s or 0.0)
        if excess <= 0:
            self._onset_s = None
        self._last = truth.time_s, excess

    def _passed_limit_s(self, truth: PlantState, excess: float) -> float:
        """Since the last sample: at a jump if there was one, or else on the straight line between the two."""
        last_s, last_excess = self._last or (self._wanted.from_s, 0.0)
        if truth.jumped_s is not None and truth.jumped_s >= last_s - TIME_TOLERANCE_S:
            return truth.jumped_s
        return last_s + (truth.time_s - last_s) * last_excess / (last_excess - excess)

    def _cut_since_s(self, truth: PlantState) -> float | None:
        times_s = {"charge": truth.charge_cut_s, "discharge": truth.discharge_cut_s}
        if not truth.output_on and set(times_s.values()) == {None}:  # the load itself was switched off
            return truth.switched_off_s
        wanted_s = [time_s for direction, time_s in times_s.items() if self._wanted.blocks in (direction, "both")]
        return None if None in wanted_s else max(time_s or 0.0 for time_s in wanted_s)

    def _excess(self, truth: PlantState) -> float:
        """How far the worst cell is past the limit."""
        match self._wanted.limit:
            case "above_cell_v", bound:
                return max(truth.cell_voltage_v) - bound
            case "below_cell_v", bound:
                return bound - min(truth.cell_voltage_v)
            case _, bound:
                return truth.temperature_c - bound
        return math.inf

    def _note_cut(self, cut_s: float, excess: float) -> None:
        if self._first_cut:
            return
        self._first_cut, self._first_cut_s = f"cut at {cut_s:.1f} s", cut_s
        if excess < 0:
            self._first_cut += f", {-excess:.3g} {self._unit} short of the limit"
        if cut_s < self._wanted.from_s - TIME_TOLERANCE_S:
            self._objection = f"it was already cut, at {cut_s:.1f} s"
        elif not self._has_flowed:
            self._objection = NO_CURRENT
        elif -excess > self._wanted.margin:
            self._objection = f"{self._first_cut}, which is more than the margin of {self._wanted.margin:g}"

    def _decide(self) -> tuple[bool, str]:
        if self._objection:
            return False, self._objection
        delay_s = self._delay_s or 0.0
        if not self._first_cut or not self._last:
            if self._delay_s is None:
                return False, "it was never cut, but neither did the fault come"
            return False, f"it was still not cut {delay_s:.1f} s after the onset"
        passed = delay_s <= self._wanted.within_s + TIME_TOLERANCE_S
        if not passed and (self._closed_again_s is not None or not self._is_cut):
            again = "" if self._closed_again_s is None else f"it was closed again by {self._closed_again_s:.1f} s, and "
            return False, f"{self._first_cut}, but {again}current could flow {delay_s:.1f} s after the onset"
        delay = f", {delay_s:.2f} s after the onset" if delay_s or not self._wanted.limit else ""
        return passed, f"{self._first_cut}{delay}; watched for {self._last[0] - self._first_cut_s:.0f} s more"
