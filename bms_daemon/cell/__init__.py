"""The Thevenin model and its cell file. Importing this does not import numba."""

from bms_daemon.cell.cell import Cell, CellLimits, Coverage, Hysteresis, Model, RcPair
from bms_daemon.cell.curves import Curve
from bms_daemon.cell.files import load_cell, preset_names, save_cell
from bms_daemon.cell.filter_settings import AekfSettings, EkfSettings, FilterSettings, JointSettings
from bms_daemon.cell.tables import Circuit, Tables

__all__ = [
    "AekfSettings",
    "Cell",
    "CellLimits",
    "Circuit",
    "Coverage",
    "Curve",
    "EkfSettings",
    "FilterSettings",
    "Hysteresis",
    "JointSettings",
    "Model",
    "RcPair",
    "Tables",
    "load_cell",
    "preset_names",
    "save_cell",
]
