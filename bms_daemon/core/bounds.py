"""What a reading can hold, live or in a log."""

from bms_drivers.device import MAX_CELLS, PLAUSIBLE_TEMPERATURES_C

__all__ = ["MAX_CELLS", "PLAUSIBLE_TEMPERATURES_C"]
