"""The choices that a user may make for a fit."""

import math
from dataclasses import dataclass

from bms_daemon.cell.tables import MAX_RC_PAIRS
from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option

LOWEST_V, HIGHEST_V = 0.01, 1000.0


@dataclass(frozen=True)
class FitOptions:
    """What is None is settled from the logs."""

    name: str = "fitted"
    capacity_ah: float | None = None
    initial_soc: float | None = None  # at the start of each log that has no soc_ref
    rc_pairs: int | None = None
    time_constants_s: tuple[float, ...] | None = None  # fixed, so also the number of pairs
    min_tau_s: float | None = None
    max_tau_s: float | None = None
    min_tau_ratio: float = 3.0  # from each time constant to the next
    max_resistance_ratio: float | None = None  # from each pair's resistance to the next slower pair's
    hysteresis: bool | None = None
    saturation: bool | None = None  # whether the fastest pair may saturate with current
    full_v: float | None = None  # the datasheet's charge voltage
    empty_v: float | None = None  # and its cut-off

    def __post_init__(self) -> None:
        positive = ("capacity_ah", "min_tau_s", "max_tau_s", "min_tau_ratio", "max_resistance_ratio")
        given = [(name, getattr(self, name)) for name in positive]
        for name, value in given + [("a time constant", tau_s) for tau_s in self.time_constants_s or ()]:
            if value is not None and not 1e-6 <= value <= 1e9:
                raise InputError(f"{name} is {value:g}. Give a number above zero, from 1e-6 to 1e9.")
        if not 1 <= len(self.name) <= 200:
            raise InputError("the cell's name must have 1 to 200 characters.")
        if self.initial_soc is not None and not 0 <= self.initial_soc <= 1:
            raise InputError(f"initial_soc is {self.initial_soc:g}. Give a share from 0 to 1, not a percentage.")
        if self.min_tau_ratio < 1:
            raise InputError(f"min_tau_ratio is {self.min_tau_ratio:g}. Give 1 or more.")
        self._check_pairs()
        self._check_voltages()

    def _check_voltages(self) -> None:
        for name, value in (("full_v", self.full_v), ("empty_v", self.empty_v)):
            if value is not None and not LOWEST_V <= value <= HIGHEST_V:
                raise InputError(f"{name} is {value:g}. Give one cell's, in volts, from {LOWEST_V:g} to {HIGHEST_V:g}.")
        if self.full_v is not None and self.empty_v is not None and self.empty_v >= self.full_v:
            raise InputError(f"empty_v is {self.empty_v:g} and full_v {self.full_v:g}. The cut-off must be the lower.")

    def _check_pairs(self) -> None:
        pairs = self.rc_pairs if self.time_constants_s is None else len(self.time_constants_s)
        if self.rc_pairs not in (None, pairs):
            raise InputError(f"{pairs} time constants cannot serve {self.rc_pairs} RC pairs. Give one for each.")
        if pairs is not None and not 0 <= pairs <= MAX_RC_PAIRS:
            raise InputError(
                f"a model cannot have {pairs} RC pairs. Give {option('rc_pairs')} from 0 to {MAX_RC_PAIRS}."
            )
        needed = self.min_tau_ratio ** max((pairs or 1) - 1, 0)
        if (self.max_tau_s or math.inf) < needed * (self.min_tau_s or 0):
            raise InputError(
                f"the time constants do not fit between {self.min_tau_s:g} and {self.max_tau_s:g} s, "
                f"{self.min_tau_ratio:g} times apart. Widen the bounds, or ask for fewer pairs."
            )
