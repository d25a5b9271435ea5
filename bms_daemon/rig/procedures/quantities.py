"""The numbers in a procedure's text, such as "C/3", "< 2.8 V" or "5% of check", with their units."""

import re
from typing import NamedTuple

from bms_daemon.rig.config.tables import BLOCK_NAME

BELOW, ABOVE = 1, -1  # as the sign of the current that takes a voltage there
DEGREES = r"([-+]?\d{1,3}(?:\.\d+)?) ?(?:deg ?c|\xb0c)"

_NUMBER = r"([0-9]{1,9}(?:\.[0-9]*)?(?:e[-+]?[0-9]{1,2})?|\.[0-9]+(?:e[-+]?[0-9]{1,2})?)"
_UNITS = {
    "a": ("A", 1.0),
    "ma": ("A", 1e-3),
    "ua": ("A", 1e-6),
    "w": ("W", 1.0),
    "mw": ("W", 1e-3),
    "kw": ("W", 1e3),
    "v": ("V", 1.0),
    "mv": ("V", 1e-3),
    "ah": ("Ah", 1.0),
    "mah": ("Ah", 1e-3),
    "uah": ("Ah", 1e-6),
    "wh": ("Wh", 1.0),
    "mwh": ("Wh", 1e-3),
    "kwh": ("Wh", 1e3),
    "ohm": ("Ohm", 1.0),
    "mohm": ("Ohm", 1e-3),
    "kohm": ("Ohm", 1e3),
    "%soc": ("SOC", 0.01),
    "%": ("SOC", 0.01),
    **dict.fromkeys(("s", "sec", "second", "seconds"), ("s", 1.0)),
    **dict.fromkeys(("m", "min", "minute", "minutes"), ("s", 60.0)),
    **dict.fromkeys(("h", "hr", "hour", "hours"), ("s", 3600.0)),
    **dict.fromkeys(("day", "days"), ("s", 86_400.0)),
}
_SIDES = {"below": BELOW, "<": BELOW, "above": ABOVE, ">": ABOVE, None: 0}
_SIDED = re.compile(r"(?:(?:the )?(?:cell|temperature) (?:is )?(?=.*c$))?(?:(above|below|[<>]) ?)?(.*)")
_NEAR_CHAMBER = re.compile(rf"(?:the )?cell is within {DEGREES} of (?:the )?chamber", re.ASCII)
_SHARE = re.compile(rf"{_NUMBER} ?% of ({BLOCK_NAME})", re.IGNORECASE)


class Quantity(NamedTuple):
    unit: str  # "C" for a C-rate, "share" for one of a block's capacity, and "within" for degrees from the chamber
    value: float
    side: int = 0  # `BELOW` or `ABOVE`, where the text says so
    block: str | None = None


class Period(NamedTuple):
    """A record is kept each `time_s`, and whenever a cell's voltage has moved by `change_v`."""

    time_s: float
    change_v: float = 0.0  # if the text does not say


def parse_quantity(text: str) -> Quantity:
    """Raises `ValueError` with the cure."""
    if match := _SHARE.fullmatch(text):
        return Quantity("share", float(match[1]) / 100, block=match[2])
    if match := _NEAR_CHAMBER.fullmatch(text.lower()):
        return Quantity("within", float(match[1]))
    if (sided := _SIDED.fullmatch(text.lower())) is not None:
        side, rest = _SIDES[sided[1]], sided[2]
        if match := re.fullmatch(DEGREES, rest, re.ASCII):
            return Quantity("degC", float(match[1]), side)
        # PyBaMM gives a charging current its sign, so that "> -50 mA" is one that has become smaller.
        is_signed = bool(side) and rest.startswith("-")
        if (found := _plain(rest[is_signed:])) and (found[0] in ("A", "C") or not is_signed):
            return Quantity(*found, -side if is_signed else side)
    raise ValueError(
        f"{text!r} is not understood. Write it like 1C, C/3, 0.5 A, 5 W, 10 Ohm, 4.2 V, 80% SOC, 1.5 Ah, "
        "5% of check, 45 degC or 30 minutes"
    )


def parse_period(text: str) -> Period:
    parts = [_plain(each.lower()) for each in re.split(r"(?i) or ", text)]
    values = dict(each for each in parts if each and each[1] > 0)
    if len(values) < len(parts) or set(values) - {"V"} != {"s"}:
        raise ValueError(f'{text!r} is no period. Write it like "1 minute" or "1 minute or 10 mV"')
    return Period(values["s"], values.get("V", 0.0))


def _plain(text: str) -> tuple[str, float] | None:
    compact = re.sub("ohms|\u03c9", "ohm", text.replace(" ", "").replace("a.h", "ah").replace("w.h", "wh"))
    if (match := re.fullmatch(rf"{_NUMBER}?c(?:/{_NUMBER})?", compact)) and float(match[2] or 1) > 0:
        return "C", float(match[1] or 1) / float(match[2] or 1)
    if match := re.fullmatch(rf"soc{_NUMBER}(%?)", compact):
        return "SOC", float(match[1]) * (0.01 if match[2] else 1)
    if (match := re.fullmatch(rf"{_NUMBER}(\D+)", compact)) and match[2] in _UNITS:
        unit, scale = _UNITS[match[2]]
        return unit, float(match[1]) * scale
    return None
