"""What a fit found, in a line and two tables."""

import numpy as np

from bms_daemon.cell import Cell
from bms_daemon.cell.curves import Floats
from bms_daemon.core.text_table import TextTable, number
from bms_daemon.identification.fit.fitting import Fit, FittedLog


def headline(cell: Cell) -> str:
    model = cell.model
    parts = [f"{cell.capacity_ah:.5g} Ah", f"{cell.empty_v:g} to {cell.full_v:g} V"]
    parts.append(f"{len(model.rc)} RC pair{'' if len(model.rc) == 1 else 's'}")
    if any(pair.saturation_a for pair in model.rc):
        parts.append("the fastest saturating with current")
    if model.hysteresis:
        parts.append("hysteresis")
    return ", ".join(parts)


def vouched_for(fit: Fit) -> str:
    """What the logs cover. The currents and passes are in the cell file, where `joint` reads them."""
    coverage, tracks = fit.cell.model.coverage, [log.track for log in fit.logs]
    assert coverage is not None
    soc, temperature_c = (
        np.concatenate([getattr(track, name)[np.isfinite(track.voltage_v)] for track in tracks])
        for name in ("soc", "temperature_c")
    )
    return (
        f"The logs vouch for {_span(100 * soc.clip(0, 1))} % SOC, crossed {coverage.passes:g} time(s), at "
        f"{_span(temperature_c)} degC, and for a lasting discharge of {coverage.discharge_a:g} A and charge of "
        f"{coverage.charge_a:g} A over most of SOC. "
        "The filter trusts the model less beyond those currents, and the fewer the crossings."
    )


def fitted_temperatures_c(cell: Cell) -> list[float]:
    return [25.0 if curve.temperature_c is None else curve.temperature_c for curve in cell.model.r0_ohm]


def parameters_table(cell: Cell) -> TextTable:
    temperatures_c = fitted_temperatures_c(cell)
    circuit = cell.tables.at(0.5, temperatures_c)
    rows = {"OCV, V": circuit.ocv_v, "R0, mohm": 1000 * circuit.r0_ohm}
    for index in range(len(cell.model.rc)):
        rows[f"R{index + 1}, mohm"] = 1000 * circuit.rc_ohm[:, index]
        rows[f"tau{index + 1}, s"] = circuit.tau_s[:, index]
    if cell.model.hysteresis:
        rows["Hysteresis, mV"] = 1000 * circuit.hysteresis_v
    return TextTable(
        ["At 50 % SOC", *(f"{number(at_c, 0)} degC" for at_c in temperatures_c)],
        [[name, *(number(value, _decimals(values.max())) for value in values)] for name, values in rows.items()],
    )


def logs_table(fit: Fit) -> TextTable:
    header = ["Log", "Voltage RMSE, mV", "Largest error, mV", "Rows", "SOC, %", "degC"]
    return TextTable(header, [_log_row(log) for log in fit.logs])


def _log_row(log: FittedLog) -> list[str]:
    track, used = log.track, np.isfinite(log.track.voltage_v)
    if not used.any():
        return [track.name, "-", "-", "0", "-", "-"]
    ranges = (_span(100 * track.soc[used]), _span(track.temperature_c[used]))
    largest_v = np.abs(track.voltage_v - log.model_v)[used].max()
    return [track.name, number(1000 * log.rmse_v, 1), number(1000 * largest_v, 0), str(used.sum()), *ranges]


def _span(values: Floats) -> str:
    return " to ".join(dict.fromkeys(number(end, 0) for end in (values.min(), values.max())))


def _decimals(largest: float) -> int:
    """For four significant figures."""
    return int(np.clip(3 - np.floor(np.log10(max(largest, 1e-9))), 0, 3))
