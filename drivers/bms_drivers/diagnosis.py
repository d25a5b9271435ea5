"""Likely causes of a reading that does not suit its cell, for `check --probe`."""

from collections.abc import Sequence

from bms_drivers.device import Reading

MAX_LIKELY_C_RATE = 30
LIKELY_TEMPERATURES_C = (-45.0, 90.0)
ZERO_C_IN_K = 273.15
MAX_LIKELY_SERIES_CELLS = 32
MAX_SUM_MISMATCH = 0.05
SCALE_SLIPS = (1000.0, 100.0, 10.0, 1e4, 1e5, 1e6, 0.1, 0.01, 1e-3, 1e-4)
WORD = 2**16
LAYOUT = "Check the field's address (it counts from 0, and is easily off by one), type, word_order and scale."


def doubts(
    reading: Reading, *, cells: int | None, min_cell_v: float, max_cell_v: float, capacity_ah: float
) -> list[str]:
    """One message for each value that is unlikely. A value that is merely absent raises none."""
    window_v = (0.8 * min_cell_v, 1.1 * max_cell_v)
    found = [
        _count_doubt(len(reading.cell_voltage_v), cells),
        _cells_doubt(reading.cell_voltage_v, window_v),
        _total_doubt(reading, cells, window_v),
        _current_doubt(reading.current_a, capacity_ah),
        _temperature_doubt(reading.temperature_c),
    ]
    return [doubt for doubt in found if doubt]


def _count_doubt(given: int, cells: int | None) -> str | None:
    if given and cells and given != cells:
        return f"The device gives {given} cell voltages, but the channel has cells = {cells}. Make them agree."
    return None


def _cells_doubt(cell_voltage_v: Sequence[float | None], window_v: tuple[float, float]) -> str | None:
    known = {number: v for number, v in enumerate(cell_voltage_v, 1) if v is not None}
    odd = {number: v for number, v in known.items() if not window_v[0] <= v <= window_v[1]}
    if not odd:
        return None
    number, voltage_v = next(iter(odd.items()))
    if len(odd) == len(known):
        return f"Cell voltages such as {voltage_v:g} V are unlikely. {_voltage_cause(voltage_v, window_v)}"
    return (
        f"Cell {number} reads {voltage_v:g} V, unlike the others: a loose sense lead, a failed cell, "
        "or more cells in the profile than the string has."
    )


def _total_doubt(reading: Reading, cells: int | None, window_v: tuple[float, float]) -> str | None:
    voltage_v = reading.voltage_v
    if voltage_v is None:
        return None
    count = len(reading.cell_voltage_v) or cells or 1
    low_v, high_v = count * window_v[0], count * window_v[1]
    if not low_v <= voltage_v <= high_v:
        doubt = f"{voltage_v:g} V is unlikely for {count} cell{'s' * (count > 1)} of this kind. "
        doubt += _voltage_cause(voltage_v, (low_v, high_v))
        series = round(voltage_v / (sum(window_v) / 2)) if abs(voltage_v) < 1e6 else 0
        if not reading.cell_voltage_v and 1 <= series <= MAX_LIKELY_SERIES_CELLS and series != count:
            doubt += f" Or is it a string of about {series}? Then set the channel's `cells`."
        return doubt
    known = [v for v in reading.cell_voltage_v if v is not None]
    if known and len(known) == count and abs(sum(known) - voltage_v) > MAX_SUM_MISMATCH * voltage_v:
        return f"The cells add up to {sum(known):g} V, but the string reads {voltage_v:g} V. {LAYOUT}"
    return None


def _voltage_cause(voltage_v: float, window_v: tuple[float, float]) -> str:
    low_v, high_v = window_v
    if low_v <= -voltage_v <= high_v:
        return "The sign is wrong: the sense leads are likely reversed."
    if voltage_v == 0:
        return f"Is the cell connected? {LAYOUT}"
    for slip in SCALE_SLIPS:
        if low_v <= voltage_v / slip <= high_v:
            cause = (
                f"The scale is likely {slip:g} times too large"
                if slip > 1
                else f"The scale is likely {1 / slip:g} times too small"
            )
            swapped = ", or the words are swapped (word_order)" if slip >= 1e4 else ""
            return f"{cause}, which would make it {voltage_v / slip:.4g} V{swapped}."
    if voltage_v > WORD / 100 * high_v:
        return "The two words of the value are likely swapped: check its word_order, type and scale."
    return LAYOUT


def _current_doubt(current_a: float | None, capacity_ah: float) -> str | None:
    if current_a is None or abs(current_a) <= MAX_LIKELY_C_RATE * capacity_ah:
        return None
    doubt = f"{current_a:g} A is unlikely for {capacity_ah:g} Ah."
    for full_scale in (WORD, WORD**2):
        for scale in (1, 0.1, 0.01, 1e-3, 1e-4):
            if 0.9 * full_scale * scale < abs(current_a) < full_scale * scale:
                return f"{doubt} It looks like a negative number read as unsigned: make the field's type i16 or i32."
    return f"{doubt} The scale is likely wrong (mA for A?), or the words are swapped (word_order)."


def _temperature_doubt(temperature_c: float | None) -> str | None:
    low_c, high_c = LIKELY_TEMPERATURES_C
    if temperature_c is None or low_c <= temperature_c <= high_c:
        return None
    doubt = f"{temperature_c:g} degC is unlikely."
    if low_c <= temperature_c - ZERO_C_IN_K <= high_c:
        return f"{doubt} It may be in tenths of a degree (scale = 0.1) or in kelvin (offset = -273.15)."
    return f"{doubt} Check the field's scale. If the probe is unplugged, list its raw value under `invalid`."
