"""The keys of a BQ79616 stack's table."""

import math
from typing import Annotated

from pydantic import Field

from bms_drivers.links.settings import LinkSettings
from bms_drivers.settings import DeviceContext

INPUTS, GPIOS, MAX_DEVICES = 16, 8, 63

CellCount = Annotated[int, Field(ge=1, le=INPUTS)]


class StackOptions(LinkSettings):
    baud: int = Field(default=1_000_000, ge=50, le=12_000_000)
    cells_per_device: tuple[CellCount, ...] = Field(default=(), max_length=MAX_DEVICES)  # from the bottom up
    bridge: bool = Field(default=False, strict=True)  # a BQ79600 is on the UART
    wake: bool = Field(default=True, strict=True)
    thermistors: tuple[Annotated[int, Field(ge=1, le=GPIOS)], ...] = Field(default=(), max_length=GPIOS)  # by GPIO
    thermistor_ohm: float = Field(default=10_000, ge=10, le=1e7)  # at 25 degC
    thermistor_beta_k: float = Field(default=3435, ge=1000, le=10_000)
    pull_up_ohm: float = Field(default=10_000, ge=10, le=1e7)  # from TSREF


def cell_counts(options: StackOptions, context: DeviceContext) -> tuple[int, ...]:
    """Unless the table says otherwise, the channel's cells are shared evenly among the fewest devices."""
    counts, cells = options.cells_per_device, context.cells
    if counts and cells not in (None, sum(counts)):
        raise context.error("cells_per_device", f"adds up to {sum(counts)}, but cells = {cells}. Make them agree.")
    if counts:
        return counts
    if cells is None:
        raise context.error("cells_per_device", "missing. Set the channel's `cells`, or list them here: [16, 12].")
    devices = math.ceil(cells / INPUTS)
    if cells % devices or devices > MAX_DEVICES:
        raise context.error(
            "cells_per_device",
            f"missing, and {cells} cells do not divide evenly among up to {MAX_DEVICES} devices. "
            "List each device's cells from the bottom up, such as [16, 13].",
        )
    return (cells // devices,) * devices
