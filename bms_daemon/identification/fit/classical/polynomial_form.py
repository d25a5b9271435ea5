"""A fitted cell with its tables turned into polynomials in SOC."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bms_daemon.cell import Curve
from bms_daemon.cell.curves import SOC_GRID
from bms_daemon.core.errors import InputError
from bms_daemon.core.text_table import TextTable, number
from bms_daemon.identification.fit.classical.points import SAME_SOC, Measured, Points, clusters
from bms_daemon.identification.fit.classical.polynomials import fit_positive, fit_rising
from bms_daemon.identification.fit.error_map import model_voltage, with_error_map
from bms_daemon.identification.fit.fitting import Fit, FittedLog
from bms_daemon.identification.variants import Curves, mapped

MAX_DEGREE = 12
NOTABLY_WORSE = 1.5


@dataclass(frozen=True)
class PolynomialForm:
    key: str
    temperature_c: float | None
    degree: int
    r_squared: float


def with_polynomials(
    fit: Fit, degree: int | None, ocv_degree: int | None = None, measured: Measured | None = None
) -> tuple[Fit, list[PolynomialForm]]:
    """`ocv_degree` defaults to `degree`, unless that is 0. A parameter with no degree stays a table.

    A polynomial goes through the `measured` points of its parameter, or else through the table where logs cover it.
    """
    ocv_degree = degree or None if ocv_degree is None else ocv_degree
    if not 0 <= (degree or 0) <= MAX_DEGREE or (ocv_degree is not None and not 1 <= ocv_degree <= MAX_DEGREE):
        raise InputError(f"give a degree from 0 to {MAX_DEGREE}, and for the OCV from 1.")
    seen = np.concatenate([log.track.soc[np.isfinite(log.track.voltage_v)] for log in fit.logs]).clip(0, 1)
    covered_soc = np.linspace(seen.min(), seen.max(), 101)
    forms: list[PolynomialForm] = []
    constrained: dict[str, None] = {}

    def convert(key: str, curves: Curves) -> Curves:
        asked = ocv_degree if key == "ocv_v" else degree
        if asked is None or all(curve.soc is None for curve in curves):
            return curves
        layers = (measured or {}).get(key) or [
            Points(0.0, covered_soc, np.interp(covered_soc, SOC_GRID, curve.sample(continue_slope=key == "ocv_v")))
            for curve in curves
        ]
        converted = []
        for curve, points in zip(curves, layers, strict=True):
            most = sum(1 for _ in clusters(points.soc, SAME_SOC)) - 1
            if key == "ocv_v" and most < 1:
                converted.append(curve)
                continue
            fitted = (fit_rising if key == "ocv_v" else fit_positive)(points.soc, points.values, min(asked, most))
            converted.append(Curve(temperature_c=curve.temperature_c, polynomial=fitted.coefficients))
            forms.append(PolynomialForm(key, curve.temperature_c, min(asked, most), fitted.r_squared))
            constrained.update({key: None} if fitted.constrained else {})
        return tuple(converted)

    tracks = [log.track for log in fit.logs]
    cell = with_error_map(mapped(fit.cell, convert), tracks)
    logs = [FittedLog(track, model_voltage(cell, track)) for track in tracks]
    notes = [f"Constrained to stay positive, or for the OCV to rise: {', '.join(constrained)}."] if constrained else []
    return Fit(cell, logs, [*fit.notes, *notes], [*fit.warnings, *_loss(fit.logs, logs)]), forms


def forms_table(forms: Sequence[PolynomialForm]) -> TextTable:
    rows = [[form.key, number(form.temperature_c, 0), str(form.degree), number(form.r_squared, 4)] for form in forms]
    return TextTable(["Polynomial", "degC", "Degree", "R-squared"], rows)


def _loss(as_tables: Sequence[FittedLog], as_polynomials: Sequence[FittedLog]) -> list[str]:
    before_mv, after_mv = (1000 * np.nanmean([log.rmse_v for log in logs]) for logs in (as_tables, as_polynomials))
    if after_mv <= NOTABLY_WORSE * before_mv:
        return []
    return [
        f"The polynomials raise the mean voltage RMSE from {before_mv:.1f} to {after_mv:.1f} mV. "
        "Raise their degree, or keep the tables."
    ]
