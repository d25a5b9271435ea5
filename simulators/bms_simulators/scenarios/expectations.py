"""What a scenario expects of a run, and the judges that decide whether it was so."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bms_daemon.core.records import Event, EventKind
from bms_drivers.toml_file import Table
from bms_simulators.plant import PlantState
from bms_simulators.plant.faults import TIME_TOLERANCE_S, Seconds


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


class SocError(BaseExpectation):
    kind: Literal["soc_error"]
    max_error: float = Field(gt=0, lt=1, description="As SOC is: 0.02 is two points")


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


Expectation = Annotated[SocError | EventExpectation | OutputOff | PlantWithin, Field(discriminator="kind")]


@dataclass(frozen=True)
class Verdict:
    channel: str
    passed: bool
    expected: str
    found: str

    def __str__(self) -> str:
        return f"{'PASS' if self.passed else 'FAIL'}  {self.channel}: {self.expected}: {self.found}"


class Judge(ABC):
    """Follows one expectation on one channel, in constant memory. With nothing to judge by, it fails."""

    def __init__(self, channel: str, expectation: BaseExpectation, expected: str) -> None:
        self.channel = channel
        self._expectation = expectation
        self._expected = f"{expected} {expectation.window()}"

    def see_truth(self, truth: PlantState, estimated_soc: float | None) -> None:
        return

    def see_event(self, time_s: float, event: Event) -> None:
        return

    @abstractmethod
    def _decide(self) -> tuple[bool, str]: ...

    def verdict(self, ended_s: float, planned_s: float) -> Verdict:
        passed, found = self._decide()
        needed_s = (
            max(planned_s, self._expectation.from_s) if self._expectation.by_s is None else self._expectation.by_s
        )
        if ended_s + TIME_TOLERANCE_S < needed_s and not (passed and self._is_final_once_met()):
            passed, found = False, f"the run ended early, at {ended_s:.1f} s; until then, {found}"
        return Verdict(self.channel, passed, self._expected, found)

    def _is_final_once_met(self) -> bool:
        return False


class _SocJudge(Judge):
    def __init__(self, channel: str, expectation: SocError) -> None:
        super().__init__(channel, expectation, f"SOC within {100 * expectation.max_error:g} points")
        self._max_error = expectation.max_error
        self._worst: tuple[float, float] | None = None

    def see_truth(self, truth: PlantState, estimated_soc: float | None) -> None:
        if estimated_soc is not None and self._expectation.covers(truth.time_s):
            self._worst = max(self._worst or (0.0, 0.0), (abs(estimated_soc - truth.soc), truth.time_s))

    def _decide(self) -> tuple[bool, str]:
        if self._worst is None:
            return False, "no record came"
        error, time_s = self._worst
        return error <= self._max_error, f"at worst {100 * error:.2f} points, at {time_s:.1f} s"


class _EventJudge(Judge):
    def __init__(self, channel: str, expectation: EventExpectation) -> None:
        self._wanted, self._kind, self._text = expectation.kind == "event", expectation.event, expectation.contains
        saying = f" saying {self._text!r}" if self._text else ""
        super().__init__(channel, expectation, f"{'an' if self._wanted else 'no'} event {self._kind}{saying}")
        self._inside: str | None = None
        self._outside = ""

    def see_event(self, time_s: float, event: Event) -> None:
        if event.kind != self._kind or self._inside:
            return
        if self._text in event.message and self._expectation.covers(time_s):
            self._inside = f"at {time_s:.1f} s, {event.message}"
        else:
            self._outside = f", but one did at {time_s:.1f} s: {event.message}"

    def _decide(self) -> tuple[bool, str]:
        return bool(self._inside) == self._wanted, self._inside or f"none came{self._outside}"

    def _is_final_once_met(self) -> bool:
        return self._wanted


class _OutputJudge(Judge):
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


class _PlantJudge(Judge):
    def __init__(self, channel: str, expectation: PlantWithin) -> None:
        self._bounds = expectation.bounds
        listed = ", ".join(f"{key} = {bound:g}" for key, bound in self._bounds.items())
        super().__init__(channel, expectation, f"the plant within {listed}")
        self._extremes: dict[str, float] = {}

    def see_truth(self, truth: PlantState, estimated_soc: float | None) -> None:
        if not self._expectation.covers(truth.time_s):
            return
        values = {"cell_v": truth.cell_voltage_v, "cell_soc": truth.cell_soc, "temperature_c": (truth.temperature_c,)}
        for key in self._bounds:
            extreme = min if key.startswith("min_") else max
            now = extreme(values[key[len("min_") :]])
            self._extremes[key] = extreme(now, self._extremes.get(key, now))

    def _decide(self) -> tuple[bool, str]:
        if not self._extremes:
            return False, "the plant was not seen"
        passed = all(
            extreme >= self._bounds[key] if key.startswith("min_") else extreme <= self._bounds[key]
            for key, extreme in self._extremes.items()
        )
        return passed, ", ".join(f"{key} was {extreme:.4g}" for key, extreme in self._extremes.items())


def judge(channel: str, expectation: Expectation) -> Judge:
    match expectation:
        case SocError():
            return _SocJudge(channel, expectation)
        case EventExpectation():
            return _EventJudge(channel, expectation)
        case OutputOff():
            return _OutputJudge(channel, expectation)
        case PlantWithin():
            return _PlantJudge(channel, expectation)
