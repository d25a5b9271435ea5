"""Instruments as the daemon sees them. This module imports nothing heavy."""

from bms_drivers.device import ControlRange, Device, Output, Reading, SafeWindow, WatchedOutput
from bms_drivers.errors import DeviceError, InputError, OutputOffError, SetPointError

__all__ = [
    "ControlRange",
    "Device",
    "DeviceError",
    "InputError",
    "Output",
    "OutputOffError",
    "Reading",
    "SafeWindow",
    "SetPointError",
    "WatchedOutput",
]
