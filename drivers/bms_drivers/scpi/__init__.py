"""SCPI instruments on a serial port or a raw TCP socket, described by profiles."""

from bms_drivers.scpi.device import ScpiDevice

DRIVER = ScpiDevice
