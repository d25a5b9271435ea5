"""The model run ahead from a filter's state, with the resistances that the filter has identified."""

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import OCV, R0
from bms_daemon.estimation.kernel.circuit import look_up, pairs_of, relax, soc_per_ampere
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.layout import (
    HYSTERESIS_V,
    INVERSE_SOH,
    POLARISATION,
    RC,
    RESISTANCE,
    RESISTANCE_SWING,
    SOC,
    VOLTAGE_OFFSET,
    Record,
)


@part
def run_ahead(tables: Floats, setup: Record, ahead: Record, current_a: float) -> float:
    """Advance `ahead.x` by `ahead.dt_s` at this current. Returns the voltage then, without the model's error."""
    x = ahead.x
    soc_change = -current_a * soc_per_ampere(setup, ahead, current_a) * x[INVERSE_SOH]
    x[SOC] += soc_change
    look_up(tables, ahead, x[SOC])
    relax(setup, ahead, x, current_a, soc_change)
    return voltage_of(setup, ahead, current_a)


@inlined
def voltage_of(setup: Record, ahead: Record, current_a: float) -> float:
    """Of `ahead.x`, whose parameters have been looked up."""
    x, pairs_v = ahead.x, 0.0
    for pair in range(pairs_of(setup)):
        pairs_v += x[RC + pair]
    drop_v = (x[RESISTANCE] + x[RESISTANCE_SWING]) * (ahead.value[R0] * current_a / setup.parallel + pairs_v)
    return float(ahead.value[OCV] + x[HYSTERESIS_V] + x[VOLTAGE_OFFSET] - drop_v - x[POLARISATION] * pairs_v)
