"""Units as cyclers spell them."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

from bms_daemon.logs.log import Floats

Numbers = TypeVar("Numbers", float, Floats)


@dataclass(frozen=True)
class Unit:
    """Kept as a fraction, so that 3700 mV is exactly the number that 3.7 V is."""

    symbol: str
    times: float = 1
    over: float = 1
    zero: float = 0  # what it reads at the zero of our unit

    def convert(self, values: Numbers) -> Numbers:
        if (self.times, self.over, self.zero) == (1, 1, 0):
            return values
        return (values - self.zero) * self.times / self.over


SECOND, MINUTE, HOUR, DAY = Unit("s"), Unit("min", 60), Unit("h", 3600), Unit("d", 86400)
MILLISECOND, MICROSECOND, NANOSECOND = Unit("ms", over=1e3), Unit("us", over=1e6), Unit("ns", over=1e9)
MINUTES_SECONDS, HOURS_MINUTES = Unit("mm:ss"), Unit("hh:mm")
MILLIVOLT, KELVIN, PERCENT = Unit("mV", over=1e3), Unit("K", zero=273.15), Unit("%", over=100)

_SPELLINGS: dict[str, dict[Unit, str]] = {
    "time": {
        SECOND: "s sec secs second seconds sek 秒 с",  # noqa: RUF001
        MILLISECOND: "ms msec millis millisecond milliseconds 毫秒 мс",
        MICROSECOND: "us usec microsecond microseconds",
        NANOSECOND: "ns",
        MINUTE: "min mins m minute minutes 分 分钟 分鐘 мин",
        HOUR: "h hr hrs hour hours std 时 小时 時 小時 ч",
        DAY: "d day days 天",
        MINUTES_SECONDS: "mm:ss m:s min:s min:sec",
        HOURS_MINUTES: "hh:mm h:m h:min",
    },
    "current": {
        Unit("A"): "a amp amps ampere amperes 安 а",  # noqa: RUF001
        Unit("mA", over=1e3): "ma mamp mamps milliamp milliamps milliampere 毫安 ма",
        Unit("uA", over=1e6): "ua uamp uamps microamp microamps microampere 微安 мка",
        Unit("nA", over=1e9): "na",
        Unit("kA", 1e3): "ka",
    },
    "power": {Unit("W"): "w watt watts", Unit("mW", over=1e3): "mw", Unit("kW", 1e3): "kw"},
    "voltage": {
        Unit("V"): "v volt volts 伏 в",
        MILLIVOLT: "mv mvolt mvolts millivolt millivolts 毫伏 мв",
        Unit("uV", over=1e6): "uv",
    },
    "temperature": {
        Unit("degC"): "c oc celsius с",  # noqa: RUF001
        Unit("degF", 5, 9, zero=32): "f of fahrenheit",
        KELVIN: "k kelvin",
    },
    "charge": {
        Unit("Ah"): "ah a.h a·h ahr",
        Unit("mAh", over=1e3): "mah ma.h ma·h mahr",
        Unit("uAh", over=1e6): "uah ua.h",
        Unit("C", over=3600): "c as a.s",
    },
    "share": {Unit("1"): "1 -", PERCENT: "% pct percent"},
}
_UNITS = {
    dimension: {spelling: unit for unit, spellings in units.items() for spelling in spellings.split()}
    for dimension, units in _SPELLINGS.items()
}
_CLOCK_PATTERN = re.compile(r"[dhmins:.\-/y]*h+:m(m|in)?:s.*|[dmy./\-]{8,10}|local|(utc|gmt)?([+-][\d:]+)?")


@lru_cache(maxsize=4096)
def find_unit(dimension: str, text: str) -> Unit | None:
    spelling = re.sub(r"[\s()\[\]]", "", unicodedata.normalize("NFKC", text).casefold())
    spelling = re.sub("â?μ", "u", spelling)
    spelling = re.sub(r"(?<=v)vs\.?\w.*", "", spelling)  # V vs. Ref.
    units = _UNITS.get(dimension, {})
    if dimension == "temperature" and spelling and spelling not in units:
        # Few degree signs survive their code page, and the one-character degree Celsius is lost whole.
        spelling = re.sub(r"deg(rees?)?\.?|grad|[^!->@-~]", "", spelling) or "c"
    return units.get(spelling)


def says_no_unit(dimension: str, text: str) -> bool:
    """True of a blank, and of a pattern such as h:min:s.ms, whose values speak for themselves."""
    spelling = re.sub(r"[\s()\[\]]", "", text.casefold())
    return spelling in ("", "-") or (dimension == "time" and bool(_CLOCK_PATTERN.fullmatch(spelling)))


def symbols(dimension: str) -> str:
    return ", ".join(unit.symbol for unit in _SPELLINGS[dimension])
