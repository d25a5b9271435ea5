"""Instruments as the daemon sees them. This module imports nothing heavy."""

from bms_drivers.device import ControlRange, Device, Output, Reading, SafeWindow
from bms_drivers.errors import DeviceError, InputError, SetPointError

__all__ = ["ControlRange", "Device", "DeviceError", "InputError", "Output", "Reading", "SafeWindow", "SetPointError"]
