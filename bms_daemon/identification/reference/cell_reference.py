"""The SOC of logs whose cell is known already, to score a filter against."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bms_daemon.cell import Cell
from bms_daemon.core.errors import InputError
from bms_daemon.identification.fit.error_map import model_voltage
from bms_daemon.identification.reference.soc_reference import Reference, SocTrack, reference_soc
from bms_daemon.identification.scenarios import averaged
from bms_daemon.logs.log import Log

MATCHED_ROWS = 2000
MISPLACED_SOC = 0.05
LEAST_SOC_SPAN = 0.05


def reference_for_cell(cell: Cell, logs: Sequence[Log], initial_soc: float | None = None) -> Reference:
    """As `reference_soc`, but the cell's own model corrects a log that was wrongly taken to start full."""
    for log in logs:
        voltage_v = log.voltage_v if log.cell_voltage_v is None else log.cell_voltage_v
        known_v = voltage_v[np.isfinite(voltage_v)]
        if len(known_v) and not 0.8 * cell.empty_v < (median_v := np.median(known_v)) < 1.1 * cell.full_v:
            raise InputError(f"{log.name}: at {median_v:.3g} V it cannot be of {cell.name}. Give that cell's own file.")
    reference = reference_soc(logs, cell.capacity_ah, initial_soc)
    tracks, warnings = [], list(reference.warnings)
    for log, track in zip(logs, reference.tracks, strict=True):
        counted = log.soc_ref is None and initial_soc is None and np.isfinite(track.voltage_v).any()
        shift = _best_shift(cell, track) if counted else 0.0
        if abs(shift) > MISPLACED_SOC:
            track = replace(track, soc=track.soc + shift)
            warnings.append(
                f"{log.name}: by the model's voltage it starts at SOC {track.soc[0]:.2f}, so that is used instead. "
                "The reference is then only as good as the model; give the initial SOC if you know it."
            )
        tracks.append(track)
    if all(np.ptp(track.soc) < LEAST_SOC_SPAN for track in tracks):
        raise InputError("SOC moves by under 5 points in each log, too little to score a filter on. Add a longer one.")
    return replace(reference, tracks=tracks, warnings=warnings)


def _best_shift(cell: Cell, track: SocTrack) -> float:
    """The change to the track's SOC at which the model follows it best, if that is far better than none."""
    coarse = averaged(track, max(float(np.ptp(track.time_s)) / MATCHED_ROWS, 1e-3))
    coarse = coarse if np.isfinite(coarse.voltage_v).any() else track

    def misfit_v(shift: float) -> float:
        return float(
            np.nanmean(np.abs(coarse.voltage_v - model_voltage(cell, replace(coarse, soc=coarse.soc + shift))))
        )

    shifts = np.arange(-coarse.soc.min(), 1.001 - coarse.soc.max(), 0.005)
    best = min(shifts.tolist(), key=misfit_v, default=0.0)
    return best if misfit_v(best) < misfit_v(0.0) / 2 else 0.0
