"""Listens to a CAN bus, and reads the signals that a DBC file describes. Needs the extra `can` only once it is used."""

from bms_drivers.can.device import CanDevice

DRIVER = CanDevice
