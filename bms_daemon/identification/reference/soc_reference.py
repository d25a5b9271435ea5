"""The SOC at each row of some logs, and the cell's capacity: from `soc_ref`, or by counting charge from a full cell."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from bms_daemon.cell.curves import Floats
from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.estimation.open_loop import filled_temperature_c
from bms_daemon.identification.reference.counting import Counted, count_from_full, row_charge_as, span_ah, unlogged_rows
from bms_daemon.logs.log import Log, without_unpaired_voltages
from bms_daemon.logs.quality import sound_rows

LEAST_ROWS = 10
LEAST_SOC_SPAN = 0.002
OVERCHARGE = 0.01
PAST_CUTOFF = 0.7  # of the median voltage, in a log that goes on down to zero
SAME_CUTOFF = 1.12  # a hard pulse can carry a log this far past the cut-off at which the others stop
OVERSHOOT_S = 60.0
NEAR_TOP, HELD = 0.98, 0.997  # shares of a voltage
SHORTEST_HOLD_S = 600.0
SOC_JUMP = 0.005  # between rows, beyond what the current explains
OTHER_VOLTAGE = 1.8  # a ratio that two cells in series pass, and that neither end of a cell's range has to its middle
OTHER_CAPACITY = 1.25  # a new cell's to a worn-out one's
TELLING_SOC_SPAN = 0.1  # over less, a rounded soc_ref says little of the capacity


@dataclass(frozen=True)
class SocTrack:
    """A log with its SOC. Rows whose SOC could not be found have a made-up one, and no voltage."""

    name: str
    time_s: Floats
    current_a: Floats  # zero over a gap
    voltage_v: Floats  # of a string, the mean of its cells'; NaN in rows that are not to be fitted
    temperature_c: Floats
    soc: Floats
    gaps: NDArray[np.bool_]  # rows that end an interval which was not logged


@dataclass(frozen=True)
class Reference:
    tracks: list[SocTrack]
    capacity_ah: float
    empty_v: float
    full_v: float
    notes: list[str] = field(default_factory=list)  # what was assumed
    warnings: list[str] = field(default_factory=list)


def reference_soc(
    logs: Sequence[Log],
    capacity_ah: float | None = None,
    initial_soc: float | None = None,
    empty_v: float | None = None,
) -> Reference:
    """Give one track for each log, in order. `initial_soc` is for the logs that have no `soc_ref`.

    `empty_v`, the cut-off if it is known, only tells whether the deepest discharge emptied the cell.
    """
    notes: list[str] = []
    warnings: list[str] = []
    logs = [_as_one_cell(_paired(sound_rows(log), notes), notes) for log in logs]
    _check(logs)
    logs = [_above_zero(log, warnings) for log in logs]
    _check_one_cell(logs)
    for log in logs:
        _check_sign(log)
    referenced_ah = _capacity_by_reference(logs, warnings)
    if capacity_ah and referenced_ah and abs(capacity_ah / referenced_ah - 1) > 0.02:
        warnings.append(f"soc_ref implies {referenced_ah:.4g} Ah, not the {capacity_ah:.4g} Ah given.")
    elif referenced_ah:
        notes.append(f"SOC is taken from soc_ref, which implies a capacity of {referenced_ah:.5g} Ah.")
    counted = count_from_full(logs, capacity_ah or referenced_ah, initial_soc, notes, warnings, empty_v)
    tracks = [_track(log, each, counted.capacity_ah, notes) for log, each in zip(logs, counted.logs, strict=True)]
    if unmeasured := [log.name for log in logs if log.temperature_c is None]:
        notes.append(f"No temperature in {', '.join(unmeasured)}: 25 degC is assumed.")
    for track in tracks:
        if gaps := int(track.gaps.sum()):
            notes.append(
                f"{track.name}: SOC was found afresh {gaps} time(s), first at {track.time_s[track.gaps][0]:.0f} s."
            )
    return Reference(tracks, counted.capacity_ah, *voltage_range(tracks), notes, warnings)


def _paired(log: Log, notes: list[str]) -> Log:
    if log.is_unpaired is not None and (rows := np.count_nonzero(log.is_unpaired)):
        notes.append(f"{log.name}: {rows:,} row(s) are means over a profile or a hold, so their voltage was not used.")
    return without_unpaired_voltages(log)


def _as_one_cell(log: Log, notes: list[str]) -> Log:
    if log.soc_ref is not None and np.isfinite(log.soc_ref).sum() < 2:
        log = replace(log, soc_ref=None)
    if log.cell_voltage_v is None:
        return log
    notes.append(f"{log.name}: a string of {log.cell_voltage_v.shape[1]}, taken as the mean of its cells.")
    return replace(log, voltage_v=log.cell_voltage_v.mean(axis=1), cell_voltage_v=None)


def _above_zero(log: Log, warnings: list[str]) -> Log:
    """The model has no place for a cell that is driven into reversal, and a cut-off is written to 10 mV."""
    is_low = log.voltage_v <= 0.005
    if not is_low.any():
        return log
    # The way down to zero and back lies past any cut-off too, and would otherwise be taken for it.
    is_past = ~(log.voltage_v >= PAST_CUTOFF * np.nanmedian(log.voltage_v))
    stretches = np.cumsum(~is_past)
    is_past &= np.isin(stretches, stretches[is_low])
    warnings.append(
        f"{log.name}: the voltage is at or below zero in {is_low.sum()} row(s), from {log.time_s[is_low][0]:.0f} s. "
        "They and the collapse around them were not fitted. Check the sense leads, or end the log at cut-off."
    )
    log = replace(log, voltage_v=np.where(is_low | is_past, np.nan, log.voltage_v))
    _check([log])
    return log


def _check(logs: Sequence[Log]) -> None:
    if not logs:
        raise InputError("no logs were given. Give at least one.")
    for log in logs:
        if np.isfinite(log.voltage_v).sum() < LEAST_ROWS or log.time_s[-1] <= log.time_s[0]:
            raise InputError(f"{log.name}: under {LEAST_ROWS} rows with a voltage, or no time passes. Leave it out.")
        if np.nanmedian(log.voltage_v) <= 0:
            raise InputError(f"{log.name}: the voltage is not above zero. Check the sense leads and the column.")
        if log.soc_ref is not None and np.nanmax(np.abs(log.soc_ref - 0.5)) > 1:
            raise InputError(f"{log.name}: soc_ref is far outside 0 to 1. Divide percentages by 100.")


def _check_one_cell(logs: Sequence[Log]) -> None:
    """Compare each log with the one that spans most charge, which shows the middle of the cell's range.

    Two others may lie at its opposite ends, and be as far apart as two kinds of battery are.
    """
    widest = max(logs, key=span_ah)
    middle_v = _working_v(widest)
    for log in logs:
        if not 1 / OTHER_VOLTAGE <= (own_v := _working_v(log)) / middle_v <= OTHER_VOLTAGE:
            raise InputError(
                f"{log.name}, at about {own_v:.3g} V, and {widest.name}, at about {middle_v:.3g} V, "
                "differ too much in voltage to be of one cell. Fit them apart."
            )


def _working_v(log: Log) -> float:
    """The median over the charge that flows. One over rows would be that of a long hold or rest at either end."""
    known = np.isfinite(log.voltage_v)
    charge_as = np.abs(row_charge_as(log))[known]
    weights = charge_as if charge_as.any() else None
    return float(np.quantile(log.voltage_v[known], 0.5, weights=weights, method="inverted_cdf"))


def _capacity_by_reference(logs: Sequence[Log], warnings: list[str]) -> float | None:
    """The median over logs of charge counted for each unit of `soc_ref`, weighted by the SOC that each spans."""
    capacities_ah, spans, telling = [], [], []
    for log in logs:
        if log.soc_ref is None:
            continue
        charges_ah, falls = log.current_a[1:] * np.diff(log.time_s) / 3600, -np.diff(log.soc_ref)
        logged = ~unlogged_rows(log)[1:] & np.isfinite(falls)
        # Where a test was cut out with its time, SOC leaps while next to no charge flows.
        rough_ah = np.abs(charges_ah[logged]).sum() / max(np.abs(falls[logged]).sum(), 1e-9)
        logged &= (np.abs(falls) < SOC_JUMP) | (np.abs(charges_ah) > 0.3 * rough_ah * np.abs(falls))
        charge_ah, depth = np.cumsum(charges_ah * logged), np.cumsum(np.where(logged, falls, 0.0))
        first, last = depth.argmin(), depth.argmax()
        if (span := depth[last] - depth[first]) >= LEAST_SOC_SPAN:
            capacities_ah.append((charge_ah[last] - charge_ah[first]) / span)
            spans.append(span)
            if capacities_ah[-1] <= 0:
                raise InputError(f"{log.name}: soc_ref does not fall on discharge. Check the current's sign.")
            if span >= TELLING_SOC_SPAN:
                telling.append((capacities_ah[-1], log.name))
    if not spans:
        return None
    if telling and (most := max(telling))[0] > OTHER_CAPACITY * (least := min(telling))[0]:
        warnings.append(
            f"soc_ref implies {least[0]:.4g} Ah in {least[1]}, but {most[0]:.4g} Ah in {most[1]}. "
            "If they are of different cells, or of one at different ages, fit them apart."
        )
    return float(np.quantile(capacities_ah, 0.5, weights=spans, method="inverted_cdf"))


def _track(log: Log, counted: Counted | None, capacity_ah: float, notes: list[str]) -> SocTrack:
    if counted is not None:
        soc, gaps = 1 - counted.depth_ah / capacity_ah, counted.gaps
    else:
        assert log.soc_ref is not None
        unexplained = np.diff(log.soc_ref) + log.current_a[1:] * np.diff(log.time_s) / (3600 * capacity_ah)
        soc, gaps = _without_overcharge(log, notes), np.r_[False, np.abs(unexplained) > SOC_JUMP]
    known = np.isfinite(soc)
    return SocTrack(
        name=log.name,
        time_s=log.time_s,
        current_a=np.where(gaps, 0.0, log.current_a),
        voltage_v=np.where(known & ~gaps, log.voltage_v, np.nan),
        temperature_c=filled_temperature_c(log.temperature_c, len(soc)),
        soc=np.interp(np.arange(len(soc)), np.flatnonzero(known), soc[known])
        if known.any()
        else np.full(len(soc), 0.5),
        gaps=gaps,
    )


def _check_sign(log: Log) -> None:
    # The voltage is given two rows to answer a step, because it may lag by one.
    steps_a, steps_v = np.diff(log.current_a)[:-1], np.nan_to_num(log.voltage_v[2:] - log.voltage_v[:-2])
    large = (np.abs(steps_a) > 0.2 * np.abs(log.current_a).max()) & ~unlogged_rows(log)[1:-1]
    steps_a, steps_v = steps_a[large], steps_v[large]
    if len(steps_a) >= 4 and steps_a @ steps_v > 0.5 * np.linalg.norm(steps_a) * np.linalg.norm(steps_v):
        raise InputError(
            f"{log.name}: the voltage rises with discharge current. Reverse it with {option('current_sign')}."
        )


def _without_overcharge(log: Log, notes: list[str]) -> Floats:
    """A slow charge often counts more than the discharge took out. It still ends full, so rescale it."""
    assert log.soc_ref is not None
    soc, top = log.soc_ref, int(np.nanargmax(log.soc_ref))
    charged = np.cumsum(np.fmax(np.diff(soc, prepend=soc[0]), 0))
    if soc[top] < 1 + OVERCHARGE or charged[top] < 0.5:
        return soc
    notes.append(f"{log.name}: soc_ref climbs to {soc[top]:.3f}, so its charge is rescaled to end at 1.")
    return np.asarray(soc - (soc[top] - 1) * np.minimum(charged / charged[top], 1))


def _top_v(track: SocTrack) -> float:
    """The highest voltage, but for that of a few short charging pulses, which a cycler lets pass its limit.

    Where a charge tapers just below that, its voltage is the one that defines full.
    """
    known = np.flatnonzero(np.isfinite(track.voltage_v))
    order = known[np.argsort(-track.voltage_v[known])]
    dt_s = np.diff(track.time_s, prepend=track.time_s[0])
    is_pulse = (track.current_a < 0) & (np.interp(track.time_s - OVERSHOOT_S, track.time_s, track.current_a) >= 0)
    held_s = np.cumsum(np.where(is_pulse, dt_s, np.inf)[order])
    top_v = float(track.voltage_v[order[np.argmax(held_s >= OVERSHOOT_S)]])
    charging = known[(track.current_a[known] < 0.02 * track.current_a.min()) & ~is_pulse[known]]
    if len(charging) and (charged_v := track.voltage_v[charging].max()) > NEAR_TOP * top_v:
        held = charging[track.voltage_v[charging] > HELD * charged_v]
        if dt_s[held].sum() > SHORTEST_HOLD_S and track.current_a[held].max() > 0.5 * track.current_a[held].min():
            return min(top_v, float(np.median(track.voltage_v[held])))
    return top_v


def voltage_range(tracks: Sequence[SocTrack]) -> tuple[float, float]:
    """The cut-off and the charge voltage: where most of the logs that get near an extreme stop."""
    lows_v, highs_v = [], []
    for track in tracks:
        voltage_v = track.voltage_v[np.isfinite(track.voltage_v)]
        if len(voltage_v) >= LEAST_ROWS:
            # A lone spike is no limit, but the last sample of a discharge is.
            smooth_v = np.median([voltage_v[:-2], voltage_v[1:-1], voltage_v[2:]], axis=0)
            plausible_v = voltage_v[(voltage_v > 0.9 * smooth_v.min()) & (voltage_v < 1.005 * smooth_v.max())]
            lows_v.append(plausible_v.min())
            highs_v.append(min(plausible_v.max(), _top_v(track)))
    low_v, high_v = np.array(lows_v), np.array(highs_v)
    empty_v = float(np.median(low_v[low_v <= SAME_CUTOFF * low_v.min()]))
    full_v = float(np.median(high_v[high_v >= 0.997 * high_v.max()]))
    return round(empty_v, 2), round(full_v, 2)
