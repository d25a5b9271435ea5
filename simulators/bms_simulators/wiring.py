"""What an emulated instrument is wired to: a battery on one side, a link that may misbehave on the other."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from bms_drivers import Reading


class Terminals(Protocol):
    """A virtual cell or string, or a recorded log. Each call first brings it up to the present time."""

    @property
    def cells(self) -> int: ...

    @property
    def output_on(self) -> bool: ...

    def measure(self) -> Reading:
        """What the sensors show now. A recorded log moves on by one row, so call this once for each poll."""

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        """Replace the load by a set point, which tapers so that the terminal voltage does not pass `limit_v`."""

    def set_output(self, on: bool) -> None:
        """Switch the load or source."""

    def set_fets(self, charge: bool, discharge: bool) -> None:
        """Allow or block each direction, as a BMS does."""


@dataclass
class LinkFaults:
    """Set by a scenario or a test while an emulator is served; each change takes effect at once."""

    silent: bool = False  # the port stays, but nothing passes either way
    delay_s: float = 0.0  # of each reply; lowering it releases those held back, in order
    corrupt_share: float = 0.0  # of replies
    disconnected: bool = False  # the port itself is gone
    watchers: list[Callable[[], None]] = field(default_factory=list, init=False, repr=False, compare=False)

    def __setattr__(self, name: str, value: object) -> None:
        changed = getattr(self, name, None) != value
        super().__setattr__(name, value)
        if changed:
            for notify in getattr(self, "watchers", ()):
                notify()
