"""What a set of logs covers, and warnings of what it cannot determine."""

from collections.abc import Sequence

import numpy as np

from bms_daemon.cell import Cell, Coverage
from bms_daemon.cell.curves import Floats
from bms_daemon.identification.reference.counting import long_charges
from bms_daemon.identification.reference.soc_reference import NEAR_TOP, Reference, SocTrack
from bms_daemon.identification.scenarios import loaded_part

REST_C_RATE = 0.02
STEP_C_RATE = 0.1
SLOW_C_RATE = 0.2
USUAL_DROP = 0.025  # of the full voltage, at 1C
LONG_REST_S = 300.0
UNSEEN_SOC = 0.1
FULL_SOC = 0.95
SOC_BANDS = 10
SUSTAINED_S = 240.0


def coverage_warnings(cell: Cell, reference: Reference) -> list[str]:
    return [*_of_soc(reference), *_of_temperature(reference), *_of_load(cell, reference)]


def covered_load(tracks: Sequence[SocTrack]) -> Coverage:
    """The largest mean current each way in each band of SOC, and then the median over the bands."""
    largest_a = np.zeros((2, SOC_BANDS))
    for track in tracks:
        charge_as = np.cumsum(track.current_a * np.diff(track.time_s, prepend=track.time_s[0]))
        mean_a = (charge_as - np.interp(track.time_s - SUSTAINED_S, track.time_s, charge_as)) / SUSTAINED_S
        fitted = np.isfinite(track.voltage_v)
        band = np.clip(track.soc[fitted] * SOC_BANDS, 0, SOC_BANDS - 1).astype(np.intp)
        for largest, sign in zip(largest_a, (1, -1), strict=True):
            np.maximum.at(largest, band, sign * mean_a[fitted])
    discharge_a, charge_a = (abs(float(f"{value:.3g}")) for value in np.median(largest_a, axis=1))
    passes = sum(float(np.ptp(track.soc)) for track in tracks if np.isfinite(track.voltage_v).any())
    return Coverage(discharge_a=discharge_a, charge_a=charge_a, passes=round(passes, 1))


def highest_c_rate(tracks: Sequence[SocTrack], capacity_ah: float) -> float:
    """The largest current that the logs hold for more than a row."""
    held_a = (np.minimum(np.abs(track.current_a[1:]), np.abs(track.current_a[:-1])).max() for track in tracks)
    return float(max(held_a)) / capacity_ah


def drive_cycles(tracks: Sequence[SocTrack], capacity_ah: float) -> list[Floats]:
    """The C-rate, at even intervals, of each log that discharges under a load which changes all the time."""
    cycles = []
    for track in (loaded_part(track, capacity_ah) for track in tracks):
        moments_s = np.linspace(track.time_s[0], track.time_s[-1], 20_000)
        c_rate = track.current_a[np.searchsorted(track.time_s, moments_s)] / capacity_ah
        if np.mean(np.abs(np.diff(c_rate[::10])) > 0.05) > 0.2 and c_rate.mean() > 0:
            cycles.append(c_rate)
    return cycles


def has_charging(reference: Reference) -> bool:
    charged_ah = sum(np.maximum(-track.current_a[1:], 0) @ np.diff(track.time_s) for track in reference.tracks) / 3600
    return bool(charged_ah >= 0.025 * reference.capacity_ah)


def shows_charge_voltage(tracks: Sequence[SocTrack], capacity_ah: float) -> bool:
    """Whether a long charge fills the cell, to a voltage as high as any at which it is seen off charge."""
    charged_v = off_charge_v = 0.0
    for track in tracks:
        voltage_v = np.nan_to_num(track.voltage_v)
        # Charging pulses overshoot, and the voltage takes a row to come back.
        is_off = np.minimum(track.current_a, np.r_[0.0, track.current_a[:-1]]) >= 0
        off_charge_v = max(off_charge_v, voltage_v[is_off].max(initial=0.0))
        for first, last in long_charges(track.time_s, track.current_a, capacity_ah):
            if track.soc[last] >= FULL_SOC:
                charged_v = max(charged_v, voltage_v[first : last + 1].max())
    return charged_v > NEAR_TOP * off_charge_v


def shows_cut_off(tracks: Sequence[SocTrack]) -> bool:
    """Whether the cell is seen near empty."""
    return any((track.soc[np.isfinite(track.voltage_v)] <= UNSEEN_SOC).any() for track in tracks)


def _of_soc(reference: Reference) -> list[str]:
    seen = np.concatenate([track.soc[np.isfinite(track.voltage_v)] for track in reference.tracks])
    edges = np.unique(np.r_[0.0, np.clip(seen, 0, 1).round(2), 1.0])
    holes = [f"{edges[at]:.0%} to {edges[at + 1]:.0%}" for at in np.flatnonzero(np.diff(edges) > UNSEEN_SOC + 1e-6)]
    if not holes:
        return []
    where = f"from {', or from '.join(holes)}" if len(holes) < 4 else f"in {len(holes)} ranges of"
    return [f"No data {where} SOC: the model is a guess there. Add a whole discharge."]


def _of_temperature(reference: Reference) -> list[str]:
    coldest_c = min(float(track.temperature_c.min()) for track in reference.tracks)
    warmest_c = max(float(track.temperature_c.max()) for track in reference.tracks)
    if warmest_c - coldest_c >= 8:
        return []
    return [f"All data is near {(coldest_c + warmest_c) / 2:.0f} degC: resistance elsewhere is a typical guess."]


def _of_load(cell: Cell, reference: Reference) -> list[str]:
    steps, longest_rest_s = 0, 0.0
    for track in reference.tracks:
        current_a = track.current_a
        steps += int((np.abs(current_a[2:] - current_a[:-2]) > STEP_C_RATE * cell.capacity_ah).sum()) // 2
        loaded_s = track.time_s[np.abs(current_a) > REST_C_RATE * cell.capacity_ah]
        longest_rest_s = max(longest_rest_s, np.diff(loaded_s, append=track.time_s[-1]).max(initial=0.0))
    warnings = []
    if (c_rate := highest_c_rate(reference.tracks, cell.capacity_ah)) < SLOW_C_RATE:
        warnings.append(
            f"The current never passes {c_rate:.2g}C, so the resistances are little more than a guess, and the "
            "error map is widened to match. Add pulses or a drive cycle."
        )
    elif steps < 6:
        warnings.append(
            "The current hardly ever steps, so resistance and OCV cannot be told apart over SOC. "
            "Add pulses or a drive cycle."
        )
    if longest_rest_s < LONG_REST_S:
        warnings.append(
            "No rest of five minutes follows a load, so slow relaxation may be mistaken for OCV. Add rests."
        )
    if not has_charging(reference):
        warnings.append(
            "There is next to no charging: hysteresis is not determined, and charge is taken to mirror discharge."
        )
    return warnings
