"""Modbus TCP and RTU instruments, described by profiles."""

from bms_drivers.modbus.device import ModbusDevice

DRIVER = ModbusDevice
