"""One step's text, such as "Discharge at 1C for 30 minutes or until 2.8 V", turned into numbers."""

import re
from dataclasses import dataclass, replace
from typing import Literal

Kind = Literal["current", "power", "hold", "follow", "chamber"]

MAX_CHARACTERS = 300

_NUMBER = r"(\d{1,9}(?:\.\d*)?(?:e[-+]?\d{1,2})?|\.\d+)"
_UNITS = {
    "a": ("A", 1.0),
    "ma": ("A", 1e-3),
    "ua": ("A", 1e-6),
    "w": ("W", 1.0),
    "mw": ("W", 1e-3),
    "v": ("V", 1.0),
    "mv": ("V", 1e-3),
    "ah": ("Ah", 1.0),
    "mah": ("Ah", 1e-3),
    "uah": ("Ah", 1e-6),
    "wh": ("Wh", 1.0),
    "mwh": ("Wh", 1e-3),
    "kwh": ("Wh", 1e3),
    "%soc": ("SOC", 0.01),
    "%": ("SOC", 0.01),
    **dict.fromkeys(("s", "sec", "second", "seconds"), ("s", 1.0)),
    **dict.fromkeys(("m", "min", "minute", "minutes"), ("s", 60.0)),
    **dict.fromkeys(("h", "hr", "hour", "hours"), ("s", 3600.0)),
    **dict.fromkeys(("day", "days"), ("s", 86_400.0)),
}
_STEP = re.compile(
    r"(?:(?P<verb>discharge|charge|hold) at (?P<level>.+?)|rest|follow (?P<file>.+?)(?: (?P<times>\d{1,6}) times)?)"
    r"(?P<ends> (?:for|until) .+)?",
    re.IGNORECASE | re.ASCII,
)
_DEGREES = r"([-+]?\d{1,3}(?:\.\d+)?) ?(?:deg ?c|\xb0c)"
_SET_CHAMBER = re.compile(rf"set (?:the )?chamber to {_DEGREES}", re.IGNORECASE | re.ASCII)
_NEAR_CHAMBER = re.compile(rf"(?:the )?cell is within {_DEGREES} of (?:the )?chamber", re.ASCII)
_TEMPERATURE = re.compile(rf"(?:(?:the )?(?:cell|temperature) (?:is )?)?(?:(above|below|[<>]) ?)?{_DEGREES}", re.ASCII)
_SIDES = {"above": "above", ">": "above", "below": "below", "<": "below", None: "degC"}
_END_FIELDS = {
    "s": "duration_s",
    "V": "until_v",
    "A": "until_a",
    "SOC": "until_soc",
    "Ah": "until_ah",
    "Wh": "until_wh",
    "within": "until_within_c",
    "above": "until_above_c",
    "below": "until_below_c",
}
_EXAMPLES = (
    '"Discharge at 1C until 2.8 V", "Charge at 500 mA for 1 hour or until 80% SOC", "Hold at 4.2 V until C/25", '
    '"Rest for 2 hours", "Set chamber to 10 degC" or "Follow drive.csv 3 times"'
)


@dataclass(frozen=True)
class Step:
    """Voltages are one cell's. A rest is a current of 0."""

    text: str
    kind: Kind
    level: float = 0.0  # amperes or watts, positive on discharge; volts for a hold; 0 for the others
    file: str = ""
    times: int = 1
    duration_s: float | None = None
    until_v: float | None = None
    until_a: float | None = None
    until_soc: float | None = None
    chamber_c: float | None = None  # what a step of that kind sets it to
    until_within_c: float | None = None  # of the chamber
    until_ah: float | None = None  # moved, either way
    until_wh: float | None = None
    until_above_c: float | None = None
    until_below_c: float | None = None

    @property
    def ends_on_temperature(self) -> bool:
        return (self.until_within_c, self.until_above_c, self.until_below_c) != (None, None, None)


def parse_step(text: str, capacity_ah: float) -> Step:
    """Raises `ValueError` with the cure."""
    text = " ".join(text.split())
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"longer than the limit of {MAX_CHARACTERS} characters")
    if match := _SET_CHAMBER.fullmatch(text):
        return Step(text, "chamber", chamber_c=float(match[1]))
    match = _STEP.fullmatch(text)
    if match is None:
        raise ValueError(f"not a step. Write it like {_EXAMPLES}")
    if match["file"]:
        step = Step(text, "follow", file=match["file"], times=int(match["times"] or 1))
    elif match["verb"]:
        step = _driven_step(text, match["verb"].lower(), *_quantity(match["level"], capacity_ah))
    else:
        step = Step(text, "current")
    if step.times == 0:
        raise ValueError("it would run 0 times")
    if match["ends"] is None and step.kind != "follow":
        raise ValueError(
            'it would never end. Add "for" a time or "until" a voltage, current, SOC, charge or temperature'
        )
    for end in re.split(r" (?:or )?(?:until|for) | or ", (match["ends"] or "").lower())[1:]:
        step = _with_end(step, *_quantity(end, capacity_ah))
    return step


def _driven_step(text: str, verb: str, unit: str, level: float) -> Step:
    if verb == "hold":
        if unit != "V":
            raise ValueError("a hold needs a voltage")
        return Step(text, "hold", level)
    if unit not in ("A", "W") or level == 0:
        raise ValueError(f"a {verb} needs a current, C-rate or power above 0")
    return Step(text, "current" if unit == "A" else "power", level if verb == "discharge" else -level)


def _with_end(step: Step, unit: str, value: float) -> Step:
    if unit == "W" or (unit == "A" and step.kind != "hold"):
        raise ValueError("only a hold can end on a current, and no step on a power")
    if unit == "V" and step.kind == "hold":
        raise ValueError("a hold cannot end on a voltage. Give it a current, a time or an SOC")
    is_rest = step.kind == "current" and not step.level
    if unit == "degC":
        if is_rest:
            raise ValueError(f'a rest may warm the cell or cool it. Write "until below {value:g} degC", or "above"')
        unit = "above"  # as a current heats it
    if unit in ("Ah", "Wh") and is_rest:
        raise ValueError("a rest moves no charge. Give it a time, a voltage or a temperature")
    if unit == "within" and (not is_rest or value < 0):
        raise ValueError("only a rest can wait for the chamber, to within a positive number of degrees")
    if unit == "SOC" and value > 1:
        raise ValueError("an SOC runs from 0 to 100%")
    if value == 0 and unit not in ("SOC", "above", "below"):
        raise ValueError("an end of 0 is never met")
    field = _END_FIELDS[unit]
    if getattr(step, field) is not None:
        raise ValueError("it has two ends of one kind. Keep one")
    return replace(step, **{field: value})  # type: ignore[arg-type]


def _quantity(text: str, capacity_ah: float) -> tuple[str, float]:
    if match := _NEAR_CHAMBER.fullmatch(text):
        return "within", float(match[1])
    if match := _TEMPERATURE.fullmatch(text):
        return _SIDES[match[1]], float(match[2])
    compact = text.lower().replace(" ", "").replace("a.h", "ah").replace("w.h", "wh")
    if (match := re.fullmatch(rf"{_NUMBER}?c(?:/{_NUMBER})?", compact)) and float(match[2] or 1) > 0:
        return "A", capacity_ah * float(match[1] or 1) / float(match[2] or 1)
    if match := re.fullmatch(rf"soc{_NUMBER}(%?)", compact):
        return "SOC", float(match[1]) * (0.01 if match[2] else 1)
    if (match := re.fullmatch(rf"{_NUMBER}(\D+)", compact)) and match[2] in _UNITS:
        unit, scale = _UNITS[match[2]]
        return unit, float(match[1]) * scale
    raise ValueError(
        f"{text!r} is not understood. Write it like 1C, C/3, 0.5 A, 5 W, 4.2 V, 80% SOC, 1.5 Ah, 45 degC or 30 minutes"
    )
