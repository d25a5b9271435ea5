"""A load to follow, in amperes or in watts."""

from pathlib import Path

import numpy as np

from bms_daemon.core.errors import InputError
from bms_daemon.logs import read_current_profile
from bms_daemon.logs.log import Floats
from bms_daemon.logs.options import PowerAsCurrent

_NO_COLUMN = "no column for current"


def read_profile(path: str | Path, in_watts: bool) -> tuple[Floats, Floats, bool]:
    """Its times, its currents or else its powers, and whether they are powers. `in_watts` asks for those."""
    try:
        time_s, current_a = read_current_profile(path)
    except InputError as error:
        if _NO_COLUMN not in str(error):
            raise
        return *_powers(path, PowerAsCurrent(), f"{error} For a profile in watts, head its column power_w."), True
    if not in_watts:
        return time_s, current_a, False
    # Many cyclers log the power with no sign, so the current says which way it flows.
    unsigned = PowerAsCurrent(current_sign="discharge-positive")
    power_s, power_w = _powers(path, unsigned, f"{path}: has no column of power. Head one power_w.")
    return power_s, np.abs(power_w) * np.sign(np.interp(power_s, time_s, current_a)), True


def _powers(path: str | Path, options: PowerAsCurrent, if_none: str) -> tuple[Floats, Floats]:
    try:
        return read_current_profile(path, options)
    except InputError as error:
        is_missing = _NO_COLUMN in str(error)
        raise InputError(if_none if is_missing else f"{error} Its power_w is read as a current would be.") from None
