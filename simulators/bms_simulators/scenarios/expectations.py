"""What a scenario expects of a run."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bms_daemon.core.records import EventKind
from bms_drivers.toml_file import Table
from bms_simulators.plant.faults import TIME_TOLERANCE_S, Seconds

Points = Annotated[float, Field(gt=0, lt=1, description="As SOC is: 0.02 is two points")]
Direction = Literal["charge", "discharge", "both"]

_DIRECTION_TO_CUT: dict[str, Direction] = {
    "above_cell_v": "charge",
    "below_cell_v": "discharge",
    "above_temperature_c": "both",
}


class BaseExpectation(Table):
    channel: str | None = None  # each, unless given
    from_s: Seconds = 0.0
    by_s: Seconds | None = None  # the run's end, unless given

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.by_s is not None and self.by_s < self.from_s:
            raise ValueError("by_s must not be before from_s")
        return self

    @property
    def last_named_s(self) -> float:
        return self.from_s if self.by_s is None else self.by_s

    def covers(self, time_s: float) -> bool:
        end_s = math.inf if self.by_s is None else self.by_s
        return self.from_s - TIME_TOLERANCE_S <= time_s <= end_s + TIME_TOLERANCE_S

    def window(self) -> str:
        return f"from {self.from_s:g} s to {'the end' if self.by_s is None else f'{self.by_s:g} s'}"


class DeadlineExpectation(BaseExpectation):
    within_s: Seconds

    @model_validator(mode="after")
    def _check_deadline(self) -> Self:
        if self.by_s is not None and self.by_s < self.from_s + self.within_s:
            raise ValueError("by_s must not be before from_s + within_s")
        return self

    @property
    def last_named_s(self) -> float:
        return self.from_s + self.within_s if self.by_s is None else self.by_s


class SocError(BaseExpectation):
    kind: Literal["soc_error"]
    max_error: Points
    max_rms_error: Points | None = None


class SocConverges(DeadlineExpectation):
    kind: Literal["soc_converges"]
    max_error: Points


class SocSpread(BaseExpectation):
    kind: Literal["soc_spread"]
    max_spread: Points


class CutOff(DeadlineExpectation):
    """The fault begins at `from_s`; or, with a limit, when the worst cell passes that."""

    kind: Literal["cut_off"]
    direction: Direction | None = None
    above_cell_v: float | None = None
    below_cell_v: float | None = None
    above_temperature_c: float | None = None
    margin_v: float = Field(default=0.1, ge=0)  # a cut further short of the limit is a false one
    margin_c: float = Field(default=10.0, ge=0)

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if sum(getattr(self, key) is not None for key in _DIRECTION_TO_CUT) > 1:
            raise ValueError(f"give only one of {', '.join(_DIRECTION_TO_CUT)}")
        return self

    @property
    def limit(self) -> tuple[str, float] | None:
        return next(((key, bound) for key in _DIRECTION_TO_CUT if (bound := getattr(self, key)) is not None), None)

    @property
    def margin(self) -> float:
        return self.margin_v if self.above_temperature_c is None else self.margin_c

    @property
    def blocks(self) -> Direction:
        return self.direction or (_DIRECTION_TO_CUT[self.limit[0]] if self.limit else "both")


class NoCutOff(BaseExpectation):
    kind: Literal["no_cut_off"]


class EventExpectation(BaseExpectation):
    kind: Literal["event", "no_event"]
    event: EventKind
    contains: str = ""


class OutputOff(BaseExpectation):
    kind: Literal["output_off"]


class PlantWithin(BaseExpectation):
    kind: Literal["plant_within"]
    min_cell_v: float | None = None
    max_cell_v: float | None = None
    min_cell_soc: float | None = None
    max_cell_soc: float | None = None
    max_temperature_c: float | None = None

    @property
    def bounds(self) -> dict[str, float]:
        return {key: value for key, value in self if key.startswith(("min_", "max_")) and value is not None}

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if not self.bounds:
            raise ValueError(
                "give at least one of min_cell_v, max_cell_v, min_cell_soc, max_cell_soc, max_temperature_c"
            )
        return self


Expectation = Annotated[
    SocError | SocConverges | SocSpread | CutOff | NoCutOff | EventExpectation | OutputOff | PlantWithin,
    Field(discriminator="kind"),
]


@dataclass(frozen=True)
class Verdict:
    channel: str
    passed: bool
    expected: str
    found: str

    def __str__(self) -> str:
        return f"{'PASS' if self.passed else 'FAIL'}  {self.channel}: {self.expected}: {self.found}"
