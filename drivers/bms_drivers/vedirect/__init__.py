"""Victron's SmartShunt and BMV monitors, on the text protocol of their VE.Direct port."""

from bms_drivers.vedirect.device import VeDirectDevice

DRIVER = VeDirectDevice
