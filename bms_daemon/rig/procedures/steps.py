"""One step's text, such as "Discharge at 1C for 30 minutes or until 2.8 V", turned into numbers."""

import re
from dataclasses import dataclass, replace
from typing import Any, Literal

from bms_daemon.rig.procedures.quantities import ABOVE, BELOW, DEGREES, Period, Quantity, parse_period, parse_quantity

Kind = Literal["current", "power", "resistance", "hold", "follow", "chamber", "operator"]

MAX_CHARACTERS = 300

_STEP = re.compile(
    r"(?:(?P<verb>discharge|charge|hold) at (?P<level>.+?)|rest"
    r"|follow (?P<file>.+?)(?P<watts> in (?:w|watts))?(?: (?P<times>\d{1,6}) times)?)"
    r"(?P<ends> (?:or )?(?:for|until) .+?)?(?: ?\( ?(?P<period>[^()]+?) period ?\))?",
    re.IGNORECASE | re.ASCII,
)
_SET_CHAMBER = re.compile(rf"set (?:the )?chamber to {DEGREES}", re.IGNORECASE | re.ASCII)
_WAIT = re.compile(r"wait for (?:the )?operator(?:(?: ?:| to) .+)?", re.IGNORECASE)
_KINDS: dict[str, Kind] = {"A": "current", "C": "current", "W": "power", "Ohm": "resistance", "V": "hold"}
# By unit and side.
_END_FIELDS = {
    ("s", 0): "duration_s",
    ("V", 0): "until_v",
    ("V", BELOW): "until_below_v",
    ("V", ABOVE): "until_above_v",
    ("A", 0): "until_a",
    ("A", BELOW): "until_a",
    ("A", ABOVE): "until_above_a",
    ("SOC", 0): "until_soc",
    ("Ah", 0): "until_ah",
    ("Wh", 0): "until_wh",
    ("within", 0): "until_within_c",
    ("degC", 0): "until_above_c",  # as a current heats the cell
    ("degC", ABOVE): "until_above_c",
    ("degC", BELOW): "until_below_c",
}
_EXAMPLES = (
    '"Discharge at 1C until 2.8 V", "Charge at 500 mA for 1 hour or until 80% SOC", "Hold at 4.2 V until C/25", '
    '"Rest for 2 hours (1 minute period)", "Set chamber to 10 degC", "Follow drive.csv 3 times" or "Wait for operator"'
)


@dataclass(frozen=True)
class Step:
    """Voltages are one cell's. A rest is a current of 0."""

    text: str
    kind: Kind
    level: float = 0.0  # amperes, watts or ohms, positive on discharge; volts for a hold; 0 for the others
    direction: int = 0  # +1 on discharge, -1 on charge, and 0 where it has none or does not say
    file: str = ""
    in_watts: bool = False
    times: int = 1
    duration_s: float | None = None
    until_v: float | None = None  # on its way
    until_below_v: float | None = None
    until_above_v: float | None = None
    until_a: float | None = None  # either way, and falling
    until_above_a: float | None = None
    until_soc: float | None = None
    chamber_c: float | None = None  # what a step of that kind sets it to
    until_within_c: float | None = None  # of the chamber
    until_ah: float | None = None  # moved, either way
    until_wh: float | None = None
    until_above_c: float | None = None
    until_below_c: float | None = None
    period: Period | None = None
    c_rates: tuple[str, ...] = ()  # the fields that were written so
    share_of: str | None = None  # the block whose capacity `until_ah` is a share of

    @property
    def ends_on_temperature(self) -> bool:
        return (self.until_within_c, self.until_above_c, self.until_below_c) != (None, None, None)

    @property
    def end_voltages_v(self) -> list[float]:
        return [each for each in (self.until_v, self.until_below_v, self.until_above_v) if each is not None]

    @property
    def may_measure(self) -> bool:
        """A capacity, as a discharge to a voltage does."""
        return self.direction > 0 and bool(self.end_voltages_v)

    def scaled(self, c_rate_factor: float, share_factor: float) -> "Step":
        """For capacities that are so many times the one that it was read with."""
        factors = dict.fromkeys(self.c_rates, c_rate_factor) | ({"until_ah": share_factor} if self.share_of else {})
        values: dict[str, Any] = {name: factor * getattr(self, name) for name, factor in factors.items()}
        return replace(self, **values)


def parse_step(text: str, capacity_ah: float) -> Step:
    """Raises `ValueError` with the cure."""
    text = " ".join(text.split())
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"longer than the limit of {MAX_CHARACTERS} characters")
    if match := _SET_CHAMBER.fullmatch(text):
        return Step(text, "chamber", chamber_c=float(match[1]))
    if _WAIT.fullmatch(text):
        return Step(text, "operator")
    match = _STEP.fullmatch(text)
    if match is None:
        raise ValueError(f"not a step. Write it like {_EXAMPLES}")
    if match["file"]:
        step = Step(text, "follow", file=match["file"], in_watts=bool(match["watts"]), times=int(match["times"] or 1))
    elif match["verb"]:
        step = _driven_step(text, match["verb"].lower(), parse_quantity(match["level"]), capacity_ah)
    else:
        step = Step(text, "current")
    if step.times == 0:
        raise ValueError("it would run 0 times")
    ends = [*map(parse_quantity, re.split(r"(?i) (?:or )?(?:until|for) | or ", match["ends"] or "")[1:])]
    if step.kind != "follow" and all(end.unit == "V" and end.side * step.direction < 0 for end in ends):
        raise ValueError(
            'it would never end. Add "for" a time or "until" a voltage on its way, current, SOC, charge or temperature'
        )
    for end in ends:
        _check_end(step, end)
        step = _with_end(step, end, capacity_ah)
    return replace(step, period=parse_period(match["period"])) if match["period"] else step


def _driven_step(text: str, verb: str, level: Quantity, capacity_ah: float) -> Step:
    kind, direction = _KINDS.get(level.unit), {"discharge": 1, "charge": -1, "hold": 0}[verb]
    if verb == "hold" and kind != "hold":
        raise ValueError('a hold needs a voltage. For a current, say "Charge" or "Discharge"')
    if kind is None or level.value == 0 or level.side:
        raise ValueError(f"a {verb} needs a current, C-rate, power, resistance or voltage above 0")
    if level.unit == "C":
        return Step(text, kind, direction * level.value * capacity_ah, direction, c_rates=("level",))
    return Step(text, kind, level.value if kind == "hold" else direction * level.value, direction)


def _check_end(step: Step, end: Quantity) -> None:
    unit, value, is_rest = end.unit, end.value, step.kind == "current" and not step.level
    if unit in ("W", "Ohm") or (unit in ("A", "C") and step.kind in ("current", "follow")):
        raise ValueError("only a hold, a power or a resistance can end on a current, and no step on one of those two")
    if unit == "V" and step.kind == "hold":
        raise ValueError("a hold cannot end on a voltage. Give it a current, a time or an SOC")
    if unit == "degC" and is_rest and not end.side:
        raise ValueError(f'a rest may warm the cell or cool it. Write "until below {value:g} degC", or "above"')
    if unit in ("Ah", "Wh", "share") and is_rest:
        raise ValueError("a rest moves no charge. Give it a time, a voltage or a temperature")
    if unit == "within" and (not is_rest or value < 0):
        raise ValueError("only a rest can wait for the chamber, to within a positive number of degrees")
    if unit == "SOC" and value > 1:
        raise ValueError("an SOC runs from 0 to 100%")
    if value == 0 and unit not in ("SOC", "degC"):
        raise ValueError("an end of 0 is never met")


def _with_end(step: Step, end: Quantity, capacity_ah: float) -> Step:
    unit, scale = {"C": ("A", capacity_ah), "share": ("Ah", capacity_ah)}.get(end.unit, (end.unit, 1.0))
    is_on_its_way = unit in ("V", "SOC") and end.side == step.direction
    if (field := _END_FIELDS.get((unit, 0 if is_on_its_way else end.side))) is None:
        raise ValueError("only a voltage, a current or a temperature can be above or below. Leave that word out")
    if getattr(step, field) is not None:
        raise ValueError("it has two ends of one kind. Keep one")
    values: dict[str, Any] = {field: scale * end.value}
    c_rates = (*step.c_rates, field) if end.unit == "C" else step.c_rates
    return replace(step, c_rates=c_rates, share_of=end.block or step.share_of, **values)
