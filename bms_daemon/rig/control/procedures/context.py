"""What a procedure runs on."""

from dataclasses import dataclass

from bms_daemon.cell import Cell
from bms_daemon.rig.protection.limits import Limits


@dataclass(frozen=True)
class RunContext:
    cell: Cell
    capacity_ah: float
    limits: Limits
    period_s: float
