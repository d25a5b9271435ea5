"""A measured log, made ready to take the plant's place: its true SOC, and its samples at the device's period."""

import math
from dataclasses import replace

import numpy as np

from bms_daemon.identification.reference.counting import TAPERED_C_RATE
from bms_daemon.identification.reference.soc_reference import SocTrack, reference_soc
from bms_daemon.logs.log import Floats, Log
from bms_drivers import InputError
from bms_simulators.qualification.device_file import DeviceFile

NEARLY_FULL_SOC = 0.97  # a cell that the count takes for full must show at least this SOC's voltage
COUNT_OVERSHOOT = 0.15  # past empty or full
MOST_BLANK_SOC = 0.02  # that may move between two values of soc_ref
CURE = "Add a soc_ref column, or give --initial-soc, and --capacity-ah if the cell file's is not this cell's."


def as_sampled(log: Log, device: DeviceFile, initial_soc: float | None, capacity_ah: float | None) -> Log:
    """The log as the device would have sampled it: from time 0, at its period, and with a voltage for each cell."""
    from bms_daemon.identification.scenarios import averaged

    track, notes = _truth(log, device, initial_soc, capacity_ah)
    track = replace(track, time_s=track.time_s - track.time_s[0])
    cells_v = [averaged(replace(track, voltage_v=each), device.period_s).voltage_v for each in _cells_v(log, device)]
    track = averaged(track, device.period_s)
    apart = np.diff(track.time_s, prepend=-np.inf) > device.period_s / 100  # lock-step tells samples by their times
    cell_voltage_v = np.column_stack(cells_v)[apart]
    return Log(
        log.name,
        np.round(track.time_s[apart] - track.time_s[0], 3),
        track.current_a[apart],
        cell_voltage_v.sum(axis=1),
        track.temperature_c[apart],
        track.soc[apart],
        cell_voltage_v,
        notes=tuple(notes),
    )


def _truth(
    log: Log, device: DeviceFile, initial_soc: float | None, capacity_ah: float | None
) -> tuple[SocTrack, list[str]]:
    """With notes that say where it came from."""
    if not (0 <= (initial_soc or 0) <= 1 and (capacity_ah is None or 0 < capacity_ah < math.inf)):
        raise InputError("give --initial-soc from 0 to 1, and --capacity-ah above 0.")
    if log.soc_ref is not None and np.isfinite(log.soc_ref).sum() >= 2:
        soc_ref = _filled_reference(log, log.soc_ref, capacity_ah or device.capacity_ah)
        reference = reference_soc([replace(log, soc_ref=soc_ref)], capacity_ah)
        unused = ["--initial-soc is not used, as the log has a soc_ref."] * (initial_soc is not None)
        return reference.tracks[0], [*reference.notes, *reference.warnings, *unused]
    reference = reference_soc([log], capacity_ah or device.capacity_ah, initial_soc)
    (track,) = reference.tracks
    if (np.isnan(track.voltage_v) & np.isfinite(log.voltage_v)).any():  # where the reference found no SOC
        raise InputError(f"{log.name}: its true SOC is not known throughout. Add a soc_ref column.")
    if initial_soc is None:
        _require_full(track, np.mean(_cells_v(log, device), axis=0), device, reference.capacity_ah)
    if np.abs(track.soc - 0.5).max() > 0.5 + COUNT_OVERSHOOT:
        raise InputError(
            f"{log.name}: counted in {reference.capacity_ah:.4g} Ah, its SOC runs from {track.soc.min():.2f} to "
            f"{track.soc.max():.2f}. Check --initial-soc and --capacity-ah."
        )
    counted = f"The truth is the charge counted in {reference.capacity_ah:.4g} Ah, and starts at {track.soc[0]:.3f}."
    return track, [counted, *reference.notes, *reference.warnings]


def _filled_reference(log: Log, soc_ref: Floats, capacity_ah: float) -> Floats:
    """Blanks are filled in by a straight line, which is true only while little charge moves."""
    moved_ah = np.abs(log.current_a) * np.diff(log.time_s, prepend=log.time_s[0]) / 3600
    is_blank = np.isnan(soc_ref)
    stretches = np.cumsum(~is_blank)
    blank_ah = np.bincount(stretches, moved_ah * is_blank)
    if blank_ah.max() > MOST_BLANK_SOC * capacity_ah:
        time_s = log.time_s[is_blank & (stretches == blank_ah.argmax())]
        raise InputError(
            f"{log.name}: soc_ref is blank from {time_s[0]:.0f} to {time_s[-1]:.0f} s, while {blank_ah.max():.2g} Ah "
            "moves. Fill it in, cut that part out, or give --column soc_ref=none and --initial-soc."
        )
    return np.where(is_blank, np.interp(log.time_s, log.time_s[~is_blank], soc_ref[~is_blank]), soc_ref)


def _require_full(track: SocTrack, cell_v: Floats, device: DeviceFile, capacity_ah: float) -> None:
    """The count knows no cell file, and takes the log's own highest voltage for full."""
    row = int(track.soc.argmax())
    circuit = device.cell_model.tables.at([NEARLY_FULL_SOC], float(track.temperature_c[row]))
    c_rate = track.current_a / capacity_ah
    unloaded_v = cell_v + np.maximum(c_rate, 0) * device.cell_model.capacity_ah * circuit.r0_ohm[0]
    if not ((track.soc > 0.998) & (c_rate > -TAPERED_C_RATE) & (unloaded_v >= circuit.ocv_v[0])).any():
        raise InputError(
            f"{track.name}: has no soc_ref, and shows no full cell to count from: at its fullest it has "
            f"{cell_v[row]:.3f} V, and a full one rests above {circuit.ocv_v[0]:.3f} V. {CURE}"
        )


def _cells_v(log: Log, device: DeviceFile) -> list[Floats]:
    """A log of one cell stands for each of the string's. A missing voltage is filled in from its neighbours."""
    cell = device.cell_model
    if log.cell_voltage_v is None:
        is_sum = np.nanmedian(log.voltage_v) > 1.2 * cell.full_v
        columns = [log.voltage_v / (device.cells if is_sum else 1)] * device.cells
    else:
        columns = list(log.cell_voltage_v.T)
    typical_v = float(np.nanmedian(columns[0]))
    if len(columns) != device.cells or not 0.7 * cell.empty_v <= typical_v <= 1.2 * cell.full_v:
        raise InputError(
            f"{log.name}: has {len(columns)} cell(s) at about {typical_v:.3g} V, and the device has {device.cells} of "
            f"{cell.name}. Check cell and cells in {device.path}."
        )
    return [np.interp(log.time_s, log.time_s[np.isfinite(each)], each[np.isfinite(each)]) for each in columns]
