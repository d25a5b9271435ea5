"""Instruments as a client on the wire sees them, each wired to a virtual battery or a recorded log."""

from bms_simulators.emulators.catalogue import directions, emulator_names
from bms_simulators.emulators.recorded_log import RecordedLog
from bms_simulators.emulators.serving import EmulatedDevice, Served, serve_bus, serve_emulator

__all__ = ["EmulatedDevice", "RecordedLog", "Served", "directions", "emulator_names", "serve_bus", "serve_emulator"]
