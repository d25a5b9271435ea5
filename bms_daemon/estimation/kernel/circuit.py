"""The Thevenin model, with its derivatives."""

import math

from bms_daemon.cell.curves import SOC_GRID, Floats
from bms_daemon.cell.tables import CAPACITY, HYSTERESIS, MAX_RC_PAIRS, OCV, PER_PAIR, R0, RC_OHM, SATURATION, TAU
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.layout import HYSTERESIS_V, RC, WIDTH, Record
from bms_daemon.estimation.kernel.vectors import add, assign

INTERVALS = len(SOC_GRID) - 1
SOC_MARGIN = 0.1  # how far beyond 0..1 a Kalman filter's SOC may go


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
    cold_ah, warm_ah = tables[cold, 0, CAPACITY], tables[int(step.warm_layer), 0, CAPACITY]
    step.capacity_ah = setup.capacity_scale * (cold_ah + step.warmth * (warm_ah - cold_ah))


@inlined
def clip(value: float, low: float, high: float) -> float:
    """NaN gives `low`, so the result is always safe to index with."""
    return (value if value < high else high) if value > low else low


@inlined
def pairs_of(setup: Record) -> int:
    """Bounded where the compiler can see it, so that loops over the pairs are unrolled."""
    return min(int(setup.pairs) & 7, MAX_RC_PAIRS)


@inlined
def _locate(step: Record, soc: float) -> tuple[int, int, int, float]:
    """The cold and the warm layer, the grid point to the left, and how far past that point SOC is."""
    position = soc * INTERVALS
    left = int(clip(position, 0.0, INTERVALS - 1.0))
    # The masks tell the compiler that no index is negative, which spares it Python's wrap-around.
    return int(step.cold_layer) & 0xFFFF, int(step.warm_layer) & 0xFFFF, left & 0xFFFF, position - left


@inlined
def look_up(tables: Floats, step: Record, soc: float) -> None:
    """Set `step.value` and `step.slope` to every parameter but the capacity, and its slope in SOC."""
    cold, warm, left, share = _locate(step, soc)
    value, slope = step.value, step.slope
    assign(value, 1.0 - step.warmth, tables[cold, left], WIDTH)
    add(value, step.warmth, tables[warm, left], WIDTH)
    assign(slope, 1.0 - step.warmth, tables[cold, left + 1], WIDTH)
    add(slope, step.warmth, tables[warm, left + 1], WIDTH)
    add(slope, -1.0, value, WIDTH)
    held = clip(share, 0.0, 1.0)
    add(value, held, slope, WIDTH)
    assign(slope, INTERVALS, slope, WIDTH)
    if held != share:  # off the grid, only the OCV carries on
        ocv_slope = slope[OCV]
        assign(slope, 0.0, value, WIDTH)
        value[OCV], slope[OCV] = value[OCV] + ocv_slope * (share - held) / INTERVALS, ocv_slope


@part
def ocv_at(tables: Floats, step: Record, soc: float) -> float:
    cold, warm, left, share = _locate(step, soc)
    below, above = tables[cold, left, OCV], tables[cold, left + 1, OCV]
    below += step.warmth * (tables[warm, left, OCV] - below)
    above += step.warmth * (tables[warm, left + 1, OCV] - above)
    return float(below + (above - below) * share)


@inlined
def soc_per_ampere(setup: Record, step: Record, current_a: float) -> float:
    """The SOC that one ampere of this current takes out over the interval."""
    efficiency = setup.discharge_efficiency if current_a > 0 else setup.charge_efficiency
    return float(efficiency * step.dt_s / (3600.0 * step.capacity_ah))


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
def relax(setup: Record, step: Record, x: Floats, current_a: float, soc_change: float) -> None:
    """Advance the RC and hysteresis voltages, with the parameters at the new SOC. Their derivatives go to `step`."""
    value, slope = step.value, step.slope
    cell_current_a = current_a / setup.parallel
    for pair in range(pairs_of(setup)):
        at = PER_PAIR * pair
        r_ohm, tau_s, saturation_a = value[at + RC_OHM], value[at + TAU], value[at + SATURATION]
        r_slope, tau_slope, saturation_slope = slope[at + RC_OHM], slope[at + TAU], slope[at + SATURATION]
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
        settled_v = math.copysign(value[HYSTERESIS], soc_change)
        x[HYSTERESIS_V] = settled_v + decay * (x[HYSTERESIS_V] - settled_v)
        step.decay[HYSTERESIS_V] = decay


@inlined
def drop_v(setup: Record, step: Record, x: Floats, current_a: float) -> float:
    """The voltage across the resistances."""
    total_v = step.value[R0] * current_a / setup.parallel
    for pair in range(pairs_of(setup)):
        total_v += x[RC + pair]
    return float(total_v)


@inlined
def terminal_voltage(setup: Record, step: Record, x: Floats, current_a: float) -> tuple[float, float]:
    """The voltage and its slope in SOC."""
    voltage_v = step.value[OCV] + x[HYSTERESIS_V] - drop_v(setup, step, x, current_a)
    return voltage_v, step.slope[OCV] - step.slope[R0] * current_a / setup.parallel
