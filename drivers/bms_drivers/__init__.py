"""Instruments as the daemon sees them. This module imports nothing heavy."""

from bms_drivers.device import ControlRange, Device, Output, Reading, SafeWindow, WatchedOutput
from bms_drivers.errors import DeviceError, InputError, NoNewSampleError, OutputOffError, SetPointError

__all__ = [
    "ControlRange",
    "Device",
    "DeviceError",
    "InputError",
    "NoNewSampleError",
    "Output",
    "OutputOffError",
    "Reading",
    "SafeWindow",
    "SetPointError",
    "WatchedOutput",
]
