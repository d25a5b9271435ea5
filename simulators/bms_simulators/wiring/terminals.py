"""The battery side of an emulated instrument."""

from typing import Protocol, runtime_checkable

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


@runtime_checkable
class Enclosure(Protocol):
    """What a chamber can hold."""

    def set_ambient_c(self, ambient_c: float) -> None: ...
