"""What a device says about one sample, and the checks that every form of device is held to."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from bms_drivers import Reading

SWITCHES = ("charge_on", "discharge_on", "contactor_closed")
SIGNALS = ("reported_soc", *SWITCHES, "balancing", "balancing_mask")
EXACT_BITS = 53  # that a float holds
SOC_OVERSHOOT = 0.25  # a count may run past empty or full; a value further out is in another unit


class DutError(Exception):
    """The device under test misbehaved. That fails its scenario, and the next one still runs."""


@dataclass(frozen=True, slots=True)
class Answer:
    """None is what the device did not say. A switch then stays as it was."""

    soc: float | None = None
    charge_on: bool | None = None
    discharge_on: bool | None = None
    contactor_closed: bool | None = None
    balancing: tuple[bool, ...] | None = None


class Dut(Protocol):
    @property
    def is_mute(self) -> bool:
        """Whether nothing could tell it from a dead one."""

    @property
    def soc_source(self) -> str:
        """Where the bench looks for its SOC."""

    async def start(self, reading: Reading) -> Answer:
        """Wait until the device is up, and return its answer to the first sample."""

    async def answer(self, reading: Reading) -> Answer:
        """In real time this does not wait, and has an SOC only if a new one has come."""

    async def finish(self) -> None:
        """Raise if the device is no longer answering."""


def checked_answer(values: Mapping[str, Any], cells: int) -> Answer:
    """From values under the names of `SIGNALS`."""
    soc = None if values.get("reported_soc") is None else _number("its SOC", values["reported_soc"])
    if soc is not None and not -SOC_OVERSHOOT <= soc <= 1 + SOC_OVERSHOOT:
        raise DutError(
            f"its SOC is {soc:g}, but SOC runs from 0 to 1. "
            "If that is a percentage, divide it by 100, or give its field scale = 0.01"
        )
    charge, discharge, contactor = (
        None if values.get(name) is None else _flag(name, values[name]) for name in SWITCHES
    )
    return Answer(soc, charge, discharge, contactor, _balancing(values, cells))


def _balancing(values: Mapping[str, Any], cells: int) -> tuple[bool, ...] | None:
    if (mask := values.get("balancing_mask")) is not None:
        if _number("balancing_mask", mask) % 1 or not 0 <= int(mask) < 2**cells:
            raise DutError(f"balancing_mask is {mask}, which is no set of {cells} cells. Bit 0 is cell 1")
        if not isinstance(mask, numbers.Integral) and mask >= 2**EXACT_BITS:
            raise DutError(f"balancing_mask is a float, which holds only {EXACT_BITS} cells. Give an int")
        return tuple(bool(int(mask) >> index & 1) for index in range(cells))
    if (given := values.get("balancing")) is None:
        return None
    flags = tuple(_flag("balancing", flag) for flag in given) if isinstance(given, Iterable) else ()
    if len(flags) != cells:
        raise DutError(f"balancing has {len(flags)} flags. Give a list with one for each of the {cells} cells")
    return flags


def _flag(name: str, value: Any) -> bool:
    number = _number(name, value)
    if number not in (0, 1):
        raise DutError(f"{name} is {number:g}. Give 1 for on and 0 for off")
    return bool(number)


def _number(name: str, value: Any) -> float:
    try:
        number = float(None if isinstance(value, str | bytes) else value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        raise DutError(f"{name} is {value!r:.60}, which is not a number") from None
    if not math.isfinite(number):
        raise DutError(f"{name} is {'NaN' if math.isnan(number) else number}")
    return number
