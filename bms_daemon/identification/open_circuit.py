"""Open-circuit voltage read straight off a log: from the ends of long rests, or from slow charge and discharge."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bms_daemon.identification.phases import Phase, settled
from bms_daemon.logs.log import Floats

SHORTEST_REST_S = 600.0
FASTEST_SLOW_C_RATE = 0.11
LEAST_SLOW_SOC_SPAN = 0.7


@dataclass(frozen=True)
class RestPoint:
    last_row: int
    voltage_v: float
    duration_s: float


@dataclass(frozen=True)
class SlowHalf:
    """A slow discharge or charge, in rising order of SOC."""

    rows: slice
    soc: Floats
    voltage_v: Floats
    current_a: float


def rest_points(time_s: Floats, voltage_v: Floats, phases: Sequence[Phase]) -> Iterator[RestPoint]:
    for phase in phases:
        if phase.direction == 0 and phase.first == 0:  # how long the cell had rested before the log is not known
            yield RestPoint(phase.last, settled(time_s[phase.rows], voltage_v[phase.rows])[1], np.inf)
        elif phase.direction == 0 and phase.duration_s >= SHORTEST_REST_S:
            yield RestPoint(phase.last, settled(time_s[phase.rows], voltage_v[phase.rows])[1], phase.duration_s)


def slow_halves(soc: Floats, voltage_v: Floats, phases: Sequence[Phase], capacity_ah: float) -> Iterator[SlowHalf]:
    for phase in phases:
        slow = phase.direction != 0 and abs(phase.current_a) <= FASTEST_SLOW_C_RATE * capacity_ah
        if slow and np.ptp(soc[phase.rows]) >= LEAST_SLOW_SOC_SPAN:
            order = np.argsort(soc[phase.rows], kind="stable")
            yield SlowHalf(phase.rows, soc[phase.rows][order], voltage_v[phase.rows][order], phase.current_a)


def mean_of_halves(discharge: SlowHalf, charge: SlowHalf, soc: Floats) -> Floats:
    """The OCV between the halves, at `soc`.

    The two rarely hold the same charge, so the charge is first stretched onto the discharge's range of SOC. Each half
    is weighted by the other's current, which cancels the drop across the resistance.
    """
    stretched_soc = np.interp(charge.soc, charge.soc[[0, -1]], discharge.soc[[0, -1]])
    discharge_weight = -charge.current_a / (discharge.current_a - charge.current_a)
    discharge_v = np.interp(soc, discharge.soc, discharge.voltage_v)
    charge_v = np.interp(soc, stretched_soc, charge.voltage_v)
    return discharge_weight * discharge_v + (1 - discharge_weight) * charge_v
