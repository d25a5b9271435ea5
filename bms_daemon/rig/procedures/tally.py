"""What the blocks of one name have measured. A pass is one run through a block, its own repeats included."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from bms_daemon.rig.procedures.steps import Step


class Doubt(NamedTuple):
    why: str
    end_v: float  # of the discharge


@dataclass(frozen=True, slots=True)
class Tally:
    passes: int = 0  # begun
    first_ah: float | None = None
    last_ah: float | None = None
    # So far in this pass:
    largest_ah: float | None = None
    doubts: dict[str, Doubt | None] = field(default_factory=dict)  # by a discharge's place; None once it has counted

    @property
    def doubt(self) -> str | None:
        """A discharge that never counted may have been the largest."""
        return next((each.why for each in self.doubts.values() if each), None)

    @property
    def capacity_ah(self) -> float | None:
        return None if self.doubt else self.largest_ah

    def opened(self) -> "Tally":
        return Tally(self.passes + 1, self.first_ah, self.last_ah)

    def counting(self, where: str, step: Step, moved_ah: float, is_from_full: bool) -> "Tally":
        """One from full outdoes any earlier that went no deeper."""
        end_v = min(step.end_voltages_v)
        left = {at: each for at, each in self.doubts.items() if not (each and is_from_full and each.end_v >= end_v)}
        return replace(self, largest_ah=max(moved_ah, self.largest_ah or 0.0), doubts=left | {where: None})

    def doubting(self, where: str, step: Step, why: str) -> "Tally":
        return replace(self, doubts={where: Doubt(why, min(step.end_voltages_v))} | self.doubts)

    def closed(self) -> "Tally":
        return Tally(self.passes, self.first_ah or self.capacity_ah, self.capacity_ah or self.last_ah)

    def outcome(self) -> str:
        """Of the pass, to follow its name."""
        if (found_ah := self.capacity_ah) is None:
            why = f" It has measured nothing, as {self.doubt}. To repeat it, send goto." if self.doubt else ""
            return f", pass {self.passes}, is over.{why}"
        retention = found_ah / (self.first_ah or found_ah)
        return f", pass {self.passes}: {found_ah:.4g} Ah, {100 * retention:.1f} % of its first."
