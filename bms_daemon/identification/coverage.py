"""Warnings of what a set of logs cannot determine."""

import numpy as np

from bms_daemon.cell import Cell
from bms_daemon.identification.soc_reference import Reference

REST_C_RATE = 0.02
STEP_C_RATE = 0.1
LONG_REST_S = 300.0
UNSEEN_SOC = 0.1


def coverage_warnings(cell: Cell, reference: Reference) -> list[str]:
    return [*_of_soc(reference), *_of_temperature(reference), *_of_load(cell, reference)]


def _of_soc(reference: Reference) -> list[str]:
    seen = np.concatenate([track.soc[np.isfinite(track.voltage_v)] for track in reference.tracks])
    edges = np.unique(np.r_[0.0, np.clip(seen, 0, 1).round(2), 1.0])
    holes = [f"{edges[at]:.0%} to {edges[at + 1]:.0%}" for at in np.flatnonzero(np.diff(edges) > UNSEEN_SOC + 1e-6)]
    if not holes:
        return []
    return [f"No data from {', or from '.join(holes)} SOC: the model is a guess there. Add a whole discharge."]


def _of_temperature(reference: Reference) -> list[str]:
    coldest_c = min(float(track.temperature_c.min()) for track in reference.tracks)
    warmest_c = max(float(track.temperature_c.max()) for track in reference.tracks)
    if warmest_c - coldest_c >= 8:
        return []
    return [f"All data is near {(coldest_c + warmest_c) / 2:.0f} degC: the model will not follow other temperatures."]


def _of_load(cell: Cell, reference: Reference) -> list[str]:
    steps, longest_rest_s, charged_ah = 0, 0.0, 0.0
    for track in reference.tracks:
        current_a = track.current_a
        steps += int((np.abs(current_a[2:] - current_a[:-2]) > STEP_C_RATE * cell.capacity_ah).sum()) // 2
        loaded_s = track.time_s[np.abs(current_a) > REST_C_RATE * cell.capacity_ah]
        longest_rest_s = max(longest_rest_s, np.diff(loaded_s, append=track.time_s[-1]).max(initial=0.0))
        charged_ah += float(np.maximum(-current_a[1:], 0) @ np.diff(track.time_s)) / 3600
    warnings = []
    if steps < 6:
        warnings.append(
            f"The current steps only {steps} time(s), so resistance and OCV cannot be told apart over SOC. "
            "Add pulses or a drive cycle."
        )
    if longest_rest_s < LONG_REST_S:
        warnings.append("No rest of five minutes follows a load, so slow relaxation may be mistaken for OCV. Add rests.")
    if charged_ah < 0.05 * cell.capacity_ah:
        warnings.append("There is next to no charging: hysteresis is not determined, and charge is taken to mirror discharge.")
    return warnings
