"""The simulated cells' Thevenin equations, with hysteresis, heat, fade and damage.

They share the cell file's tables with the filter, but none of its mathematics. They use only indexing and floats, so
they run as they stand on lists, and compiled on arrays. Keep them in this one file, which is all that numba watches.
"""

import math
from typing import Any

Row = Any  # a list of floats, or an array
Rows = Any

# A row of the tables, which stand as temperature by SOC. A cell's state starts with the same columns.
OCV, R0, CAPACITY, FULL_HYSTERESIS, FIRST_PAIR = range(5)
OHM, TAU, SATURATION, PER_PAIR = range(4)
# The rest of a state, from its end. The pairs' voltages lie in between.
# WEAR counts hundreds of equivalent full cycles, each weighted by its temperature.
WEAR, SOC, TEMPERATURE, HYSTERESIS, PAIRS_V, VOLTAGE = range(-6, 0)
STATE_COLUMNS = 6
# What sets one cell apart from the others, and no step changes.
CAPACITY_FACTOR, RESISTANCE_FACTOR, SHORT_SIEMENS, OVERHEAT_C, OVERHEAT_C_PER_S, TAP_A = range(6)
WEAR_PER_AS, TRAIT_COLUMNS = range(6, 8)
# What all cells share.
PAIRS, HYSTERESIS_RATE, CHARGE_EFFICIENCY, DISCHARGE_EFFICIENCY, AMBIENT_C, SELF_HEATING, COOLING = range(7)
THERMAL_TAU, CAPACITY_KEPT, RESISTANCE_RISE, FADE_ACTIVATION_K = range(7, 11)

ZERO_CELSIUS_K = 273.15
FADE_REFERENCE_K = ZERO_CELSIUS_K + 25
LEAST_CAPACITY_SHARE = 1e-4  # the SOC's equation divides by it

MAX_SOC_STEP = 0.002
MAX_TEMPERATURE_STEP_C = 0.2
MAX_SHORTED_STEP_S = 5.0


def step(
    states: Rows, afters: Rows, traits: Rows, shared: Row, tables: Rows, known_c: Row, current_a: float, step_s: float
) -> float:
    """Fill `afters` with the cells' states after this step, and return their voltage. `states` stay as they are."""
    total_v = 0.0
    for cell in range(len(states)):
        state, after, trait = states[cell], afters[cell], traits[cell]
        if step_s:
            _step_cell(state, after, trait, shared, tables, known_c, current_a + trait[TAP_A], step_s)
        else:
            for column in range(len(state)):
                after[column] = state[column]
        after[VOLTAGE] = _voltage_v(after, trait, current_a + trait[TAP_A])
        total_v += after[VOLTAGE]
    return total_v


def longest_step_s(states: Rows, traits: Rows, shared: Row, current_a: float) -> float:
    """A step is exact for constant parameters, so it is bounded only by how fast they change."""
    step_s = math.inf
    for cell in range(len(states)):
        state, trait = states[cell], traits[cell]
        cell_a = current_a + trait[TAP_A]
        if trait[SHORT_SIEMENS]:
            step_s = min(step_s, MAX_SHORTED_STEP_S)
            cell_a += _voltage_v(state, trait, cell_a) * trait[SHORT_SIEMENS]
        if cell_a:
            step_s = min(step_s, MAX_SOC_STEP * 3600 * (state[CAPACITY] * trait[CAPACITY_FACTOR]) / abs(cell_a))
        rate_c_per_s = abs(_temperature_after_c(state, trait, shared, cell_a, 1.0) - state[TEMPERATURE])
        if rate_c_per_s > 1e-9:
            step_s = min(step_s, MAX_TEMPERATURE_STEP_C / rate_c_per_s)
    return step_s


def look_up(state: Row, shared: Row, tables: Rows, known_c: Row) -> None:
    """Fill in the parameters at its SOC, temperature and wear. Beyond the grid they hold; the OCV keeps its slope."""
    intervals, temperature_c = len(tables[0]) - 1, state[TEMPERATURE]
    position = state[SOC] * intervals
    left = intervals - 1 if position >= intervals else int(position) if position > 0 else 0
    share = position - left
    held = 0.0 if share < 0 else 1.0 if share > 1 else share
    cold = 0
    while cold + 1 < len(known_c) and known_c[cold + 1] <= temperature_c:
        cold += 1
    below, above = tables[cold][left], tables[cold][left + 1]
    for column in range(len(below)):
        low = below[column]
        state[column] = low + (above[column] - low) * held
    ocv_v = below[OCV] + (above[OCV] - below[OCV]) * share
    if known_c[cold] < temperature_c < known_c[-1]:
        warmth = (temperature_c - known_c[cold]) / (known_c[cold + 1] - known_c[cold])
        below, above = tables[cold + 1][left], tables[cold + 1][left + 1]
        for column in range(len(below)):
            low = below[column]
            state[column] += (low + (above[column] - low) * held - state[column]) * warmth
        ocv_v += (below[OCV] + (above[OCV] - below[OCV]) * share - ocv_v) * warmth
    state[OCV] = max(ocv_v, 0.0)
    if state[WEAR]:
        state[CAPACITY] *= _capacity_share(shared, state[WEAR])
        growth = 1 + shared[RESISTANCE_RISE] * state[WEAR]
        state[R0] *= growth
        for pair in range(int(shared[PAIRS])):
            state[FIRST_PAIR + PER_PAIR * pair + OHM] *= growth


def _capacity_share(shared: Row, wear: float) -> float:
    return max(math.pow(shared[CAPACITY_KEPT], wear), LEAST_CAPACITY_SHARE)


def _step_cell(
    before: Row, after: Row, trait: Row, shared: Row, tables: Rows, known_c: Row, current_a: float, step_s: float
) -> None:
    pairs, factor = int(shared[PAIRS]), trait[RESISTANCE_FACTOR]
    if trait[SHORT_SIEMENS]:
        current_a += _leak_a(before, trait, pairs, current_a, step_s)
    efficiency = shared[DISCHARGE_EFFICIENCY] if current_a > 0 else shared[CHARGE_EFFICIENCY]
    soc_drop = efficiency * current_a * step_s / (3600 * before[CAPACITY] * trait[CAPACITY_FACTOR])
    after[TEMPERATURE] = _temperature_after_c(before, trait, shared, current_a, step_s)
    if trait[WEAR_PER_AS]:
        # Temperature and capacity are those of the step's middle, so that its length does not matter.
        middle_k = ZERO_CELSIUS_K + (before[TEMPERATURE] + after[TEMPERATURE]) / 2
        arrhenius = math.exp(shared[FADE_ACTIVATION_K] * (1 / FADE_REFERENCE_K - 1 / middle_k))
        after[WEAR] = before[WEAR] + trait[WEAR_PER_AS] * abs(current_a) * step_s * arrhenius
        soc_drop *= _capacity_share(shared, before[WEAR]) / _capacity_share(shared, (before[WEAR] + after[WEAR]) / 2)
    after[SOC] = before[SOC] - soc_drop
    look_up(after, shared, tables, known_c)

    settled_v = -math.copysign((before[FULL_HYSTERESIS] + after[FULL_HYSTERESIS]) / 2, current_a)
    closing = math.expm1(-shared[HYSTERESIS_RATE] * abs(soc_drop))
    after[HYSTERESIS] = before[HYSTERESIS] - (settled_v - before[HYSTERESIS]) * closing

    pairs_v = 0.0
    for pair in range(pairs):
        at, state_at = FIRST_PAIR + PER_PAIR * pair, FIRST_PAIR + PER_PAIR * pairs + pair
        # Exact where the voltage that the pair tends to changes linearly over the step.
        from_v, to_v = _settled_v(before, at, current_a) * factor, _settled_v(after, at, current_a) * factor
        taus = 2 * step_s / (before[at + TAU] + after[at + TAU])
        settled, old_v = -math.expm1(-taus), before[state_at]
        after[state_at] = old_v + (from_v - old_v) * settled + (to_v - from_v) * (1 - settled / taus)
        pairs_v += after[state_at]
    after[PAIRS_V] = pairs_v


def _voltage_v(state: Row, trait: Row, current_a: float) -> float:
    r0_ohm = state[R0] * trait[RESISTANCE_FACTOR]
    source_v = state[OCV] + state[HYSTERESIS] - state[PAIRS_V]
    voltage_v: float = (source_v - r0_ohm * current_a) / (1 + r0_ohm * trait[SHORT_SIEMENS])
    return voltage_v


def _leak_a(state: Row, trait: Row, pairs: int, current_a: float, step_s: float) -> float:
    """The current through the short at the step's end, which keeps a hard short stable."""
    source_v, source_ohm = state[OCV] + state[HYSTERESIS], state[R0] * trait[RESISTANCE_FACTOR]
    for pair in range(pairs):
        at = FIRST_PAIR + PER_PAIR * pair
        left = math.exp(-step_s / state[at + TAU])
        source_v -= state[FIRST_PAIR + PER_PAIR * pairs + pair] * left
        source_ohm += state[at + OHM] * trait[RESISTANCE_FACTOR] * (1 - left)
    leak_a: float = (source_v - source_ohm * current_a) / (source_ohm + 1 / trait[SHORT_SIEMENS])
    return leak_a


def _temperature_after_c(state: Row, trait: Row, shared: Row, cell_a: float, step_s: float) -> float:
    temperature_c: float = state[TEMPERATURE]
    settled_c: float = shared[AMBIENT_C]
    if trait[OVERHEAT_C_PER_S] and temperature_c <= trait[OVERHEAT_C]:
        heated_c: float = min(temperature_c + trait[OVERHEAT_C_PER_S] * step_s, trait[OVERHEAT_C])
        return heated_c
    if shared[SELF_HEATING]:
        drop_v = state[R0] * trait[RESISTANCE_FACTOR] * cell_a + state[PAIRS_V]
        terminal_v = state[OCV] + state[HYSTERESIS] - drop_v
        settled_c += (drop_v * cell_a + terminal_v**2 * trait[SHORT_SIEMENS]) / shared[COOLING]
    if settled_c == temperature_c:
        return temperature_c
    return temperature_c - (settled_c - temperature_c) * math.expm1(-step_s / shared[THERMAL_TAU])


def _settled_v(state: Row, at: int, current_a: float) -> float:
    scale_a = state[at + SATURATION]
    settled_v: float = state[at + OHM] * (scale_a * math.asinh(current_a / scale_a) if scale_a else current_a)
    return settled_v


# What the first two call.
PARTS = (look_up, _capacity_share, _step_cell, _voltage_v, _leak_a, _temperature_after_c, _settled_v)
