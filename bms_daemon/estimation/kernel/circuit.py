"""The Thevenin model, with its derivatives."""

import math

from bms_daemon.cell.curves import SOC_GRID, Floats
from bms_daemon.cell.tables import CAPACITY, HYSTERESIS, OCV, PER_PAIR, R0, RC_OHM, SATURATION, TAU
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.layout import HYSTERESIS_V, RC, SOC, Record

INTERVALS = len(SOC_GRID) - 1

Place = tuple[int, int, float, int, float, float]  # cold and warm layer, warmth, SOC index, share held, share beyond


@part
def set_temperature(tables: Floats, setup: Record, step: Record, temperature_c: float) -> None:
    last = tables.shape[0] - 1
    cold = 0
    while cold < last and setup.temperature_c[cold + 1] <= temperature_c:
        cold += 1
    step.cold_layer = step.warm_layer = cold
    step.warmth = 0.0
    if cold < last and temperature_c > setup.temperature_c[cold]:
        step.warm_layer = cold + 1
        cold_c = setup.temperature_c[cold]
        step.warmth = (temperature_c - cold_c) / (setup.temperature_c[cold + 1] - cold_c)


@inlined
def clip(value: float, low: float, high: float) -> float:
    """NaN gives `low`, so the result is always safe to index with."""
    return (value if value < high else high) if value > low else low


@inlined
def locate(step: Record, soc: float) -> Place:
    position = soc * INTERVALS
    left = int(clip(position, 0.0, INTERVALS - 1.0))
    share = clip(position - left, 0.0, 1.0)
    return int(step.cold_layer), int(step.warm_layer), step.warmth, left, share, position - left - share


@inlined
def read(tables: Floats, place: Place, column: int) -> tuple[float, float]:
    """A parameter and its slope in SOC."""
    cold, warm, warmth, left, share, beyond = place
    # The masks tell the compiler that no index is negative, which spares it Python's wrap-around.
    cold, warm, left, column = cold & 0xFFFF, warm & 0xFFFF, left & 0xFFFF, column & 0xFFFF
    below, above = tables[cold, left, column], tables[cold, left + 1, column]
    below += warmth * (tables[warm, left, column] - below)
    above += warmth * (tables[warm, left + 1, column] - above)
    rise = above - below
    if column == OCV:
        return below + rise * (share + beyond), rise * INTERVALS
    return below + rise * share, (rise * INTERVALS if beyond == 0 else 0.0)


@inlined
def soc_per_ampere(tables: Floats, setup: Record, step: Record, soc: float, current_a: float) -> float:
    """The SOC that one ampere of this current takes out over the interval."""
    efficiency = setup.discharge_efficiency if current_a > 0 else setup.charge_efficiency
    capacity_ah = read(tables, locate(step, soc), CAPACITY)[0] * setup.capacity_scale
    return float(efficiency * step.dt_s / (3600.0 * capacity_ah))


@inlined
def drive(current_a: float, saturation_a: float) -> tuple[float, float, float]:
    """What drives a pair, and its derivatives by the current and by the saturation current."""
    if saturation_a == 0:
        return current_a, 1.0, 0.0
    ratio = current_a / saturation_a
    root = math.sqrt(1.0 + ratio * ratio)
    asinh = math.copysign(math.log(abs(ratio) + root), ratio)
    return saturation_a * asinh, 1.0 / root, asinh - ratio / root


@inlined
def relax(tables: Floats, setup: Record, step: Record, x: Floats, current_a: float, soc_change: float) -> None:
    """Advance the RC and hysteresis voltages, SOC having moved already, and leave their derivatives in `step`."""
    place = locate(step, x[SOC])
    cell_current_a = current_a / setup.parallel
    for pair in range(int(setup.pairs)):
        r_ohm, r_slope = read(tables, place, RC_OHM + PER_PAIR * pair)
        tau_s, tau_slope = read(tables, place, TAU + PER_PAIR * pair)
        saturation_a, saturation_slope = read(tables, place, SATURATION + PER_PAIR * pair)
        if tau_s != step.pair_tau_s[pair] or step.dt_s != step.pair_dt_s[pair]:
            step.pair_tau_s[pair], step.pair_dt_s[pair] = tau_s, step.dt_s
            step.pair_decay[pair] = math.exp(-step.dt_s / tau_s)
        decay = step.pair_decay[pair]
        drive_a, by_current, by_saturation = drive(cell_current_a, saturation_a)
        unsettled_v = x[RC + pair] - r_ohm * drive_a
        x[RC + pair] = r_ohm * drive_a + decay * unsettled_v
        by_soc = (1.0 - decay) * (r_slope * drive_a + r_ohm * by_saturation * saturation_slope)
        if tau_slope != 0:
            by_soc += decay * unsettled_v * step.dt_s * tau_slope / (tau_s * tau_s)
        step.decay[RC + pair] = decay
        step.by_soc[RC + pair] = by_soc
        step.by_current[RC + pair] = (1.0 - decay) * r_ohm * by_current / setup.parallel
    if setup.hysteresis_rate > 0:
        decay = math.exp(-setup.hysteresis_rate * abs(soc_change))
        settled_v = math.copysign(read(tables, place, HYSTERESIS)[0], soc_change)
        x[HYSTERESIS_V] = settled_v + decay * (x[HYSTERESIS_V] - settled_v)
        step.decay[HYSTERESIS_V] = decay


@inlined
def terminal_voltage(tables: Floats, setup: Record, place: Place, x: Floats, current_a: float) -> tuple[float, float]:
    """The voltage and its slope in SOC."""
    ocv_v, ocv_slope = read(tables, place, OCV)
    r0_ohm, r0_slope = read(tables, place, R0)
    cell_current_a = current_a / setup.parallel
    voltage_v = ocv_v + x[HYSTERESIS_V] - r0_ohm * cell_current_a
    for pair in range(int(setup.pairs)):
        voltage_v -= x[RC + pair]
    return voltage_v, ocv_slope - r0_slope * cell_current_a
