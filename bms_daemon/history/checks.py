"""The capacities that a life test's named blocks have measured. A history keeps them for longer than their events."""

import re
from collections.abc import Iterable
from operator import attrgetter
from typing import Protocol

from pydantic import BaseModel, ConfigDict, Field

MAX_CHECKS = 200

_MEASURED = re.compile(r"([\w.-]{1,64}), pass (\d{1,9}): (\d[\d.e+-]{0,12}) Ah, (\d{1,6}\.\d) % of its first")


class Check(BaseModel):
    """One pass of a named block that has measured a capacity."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    time_unix_s: float
    block: str = Field(max_length=64)
    number: int = Field(ge=0, lt=10**9, description="Of the pass, from 1")
    capacity_ah: float
    retention: float = Field(description="Over the block's first capacity")


class _Happening(Protocol):
    @property
    def time_unix_s(self) -> float: ...
    @property
    def kind(self) -> str: ...
    @property
    def message(self) -> str: ...


def checks_in(events: Iterable[_Happening]) -> list[Check]:
    checks = []
    for event in events:
        if event.kind == "block_done" and (found := _MEASURED.match(event.message)):
            block, number, capacity_ah, percent = found.groups()
            fields = {"block": block, "number": number, "capacity_ah": capacity_ah, "retention": float(percent) / 100}
            try:
                checks.append(Check.model_validate(fields | {"time_unix_s": event.time_unix_s}))
            except ValueError:
                continue
    return checks


def thin_checks(checks: Iterable[Check]) -> list[Check]:
    """Oldest first, with no repeat. If there are too many, each block keeps its last and evenly spaced others."""
    kept = sorted(set(checks), key=attrgetter("time_unix_s", "block", "number"))
    last, stride = {each.block: each for each in kept}, 1
    while len(kept) > MAX_CHECKS and stride < kept[-1].number + MAX_CHECKS:
        stride *= 2
        kept = [each for each in kept if (each.number - 1) % stride == 0 or each is last[each.block]]
    return kept[-MAX_CHECKS:]
