"""Cyclers: many channels behind one port, each running its battery's own load as a test."""

from bms_simulators.emulators.cyclers.arbin import Arbin
from bms_simulators.emulators.cyclers.cycler import Cycler, join_channels
from bms_simulators.emulators.cyclers.maccor import Maccor
from bms_simulators.emulators.cyclers.neware import Neware

__all__ = ["Arbin", "Cycler", "Maccor", "Neware", "join_channels"]
