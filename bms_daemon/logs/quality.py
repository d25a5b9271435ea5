"""The one pass that judges a log's rows. `replay`, `fit` and `results` all work on what it leaves."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bms_daemon.logs.gaps import NOISE_SHARE, SHORTEST_GAP_S, find_holes, idle_rows, is_same_load
from bms_daemon.logs.log import Floats, Log, Quality, rows_of
from bms_daemon.logs.runs import Mask, Rows, flagged_runs, thinned

STRAY_RATIO = 10.0  # to the current that all but a hundredth of the loaded rows stay below
LONG_RUN_ROWS = 10
NEAR_ROWS = 3  # that show how the voltage was moving
FROZEN_SHARE = 0.05  # of the span of voltage
FROZEN_NOTE = "current and voltage stand still under load, as if the logger had frozen"


def with_quality(log: Log, step_numbers: NDArray[np.generic] | None = None) -> Log:
    """The log with its rows marked, and a note on each kind of fault. `step_numbers` stand in for its labels'."""
    if log.quality is not None and len(log.quality) == len(log.time_s):
        return log
    if step_numbers is None and log.labels is not None and "step_index" in log.labels:
        step_numbers = log.labels["step_index"].rle_id().to_numpy()
    quality = np.zeros(len(log.time_s), dtype=np.uint8)
    log, notes = replace(log, quality=quality), [*log.notes]
    strays = stray_rows(log.current_a, log.voltage_v)
    if len(strays := strays if log.polls is None else strays[log.polls[strays] == 0]):  # a true sample among means
        quality[strays] = Quality.STRAY
        notes.append(
            f"{len(strays):,} row(s) have a huge current that the voltage does not follow, the first "
            f"{log.current_a[strays[0]]:.5g} A at {log.when(strays[0])}. The current before each was used."
        )
    mended = sound_rows(log)
    is_idle = idle_rows(mended.current_a)
    for mark, (starts, ends), why in (
        (Quality.DROPOUT, _dead_runs(mended, is_idle, step_numbers), "both current and voltage drop out"),
        (Quality.DROPOUT, _unmetered_runs(mended), "the current drops out while the voltage shows the load"),
        (Quality.FROZEN, _frozen_runs(mended, is_idle), FROZEN_NOTE),
    ):
        for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
            quality[start:end] = mark
        if len(starts):
            notes.append(f"Left out {(ends - starts).sum():,} row(s), from {log.when(starts[0])}, where {why}.")
    mended = sound_rows(log)
    holes = find_holes(mended)
    kept = np.flatnonzero(~log.marked(Quality.DROPOUT | Quality.FROZEN)) if any(map(len, holes)) else holes.gaps
    quality[kept[holes.gaps]] |= Quality.GAP.value
    quality[kept[np.r_[holes.rests, holes.sparse_rests]]] |= Quality.UNLOGGED_REST.value
    for rows, name, outcome in (
        (holes.gaps, "gap(s)", "The current then is not known"),
        (holes.rests, "hole(s) in time", "They were taken as rest, going by the voltage"),
    ):
        if len(rows):
            total_s = (mended.time_s[rows] - mended.time_s[rows - 1]).sum()
            first = mended.when(rows[0] - 1)
            notes.append(f"{len(rows):,} {name} last {total_s:,.0f} s in all, the first from {first}. {outcome}.")
    return replace(log, notes=tuple(notes))


def sound_rows(log: Log) -> Log:
    """Without the rows that hold no reading, and with the current before each stray one in its place."""
    log = with_quality(log)
    if (is_stray := log.marked(Quality.STRAY)).any():
        log = replace(log, current_a=without_strays(log.current_a, np.flatnonzero(is_stray)))
    if not (is_blind := log.marked(Quality.DROPOUT | Quality.FROZEN)).any():
        return log
    rows = np.flatnonzero(~is_blind)
    gap_rows = tuple(np.searchsorted(rows, log.gap_rows).tolist())
    assert log.quality is not None
    labels = None if log.labels is None else log.labels[rows]
    return replace(rows_of(log, rows), gap_rows=gap_rows, labels=labels, quality=log.quality[rows])


def steady_gap_rows(log: Log) -> Rows:
    """The gaps with one load on both sides, which a count of charge does best to carry across."""
    rows: Rows = np.setdiff1d(np.flatnonzero(log.marked(Quality.GAP)), log.gap_rows).astype(np.intp)
    return np.compress(~idle_rows(log.current_a)[rows] & is_same_load(log.current_a, rows, rows - 1), rows)


def stray_rows(current_a: Floats, voltage_v: Floats) -> Rows:
    """A logger's markers, such as 3276.7 A: the current is huge, and moves the voltage no more than it was moving."""
    size_a = np.abs(current_a)
    loaded_a = thinned(size_a[size_a > 0])
    is_huge = size_a > (STRAY_RATIO * np.quantile(loaded_a, 0.99) if len(loaded_a) else np.inf)
    rows: list[int] = []
    for start, end in zip(*flagged_runs(is_huge), strict=True):
        if start:
            near_v = np.abs(np.diff(voltage_v[max(start - 1 - NEAR_ROWS, 0) : start]))
            usual_v = np.fmax.reduce(2 * near_v, initial=NOISE_SHARE * abs(voltage_v[start - 1]))
            if not (np.abs(voltage_v[start:end] - voltage_v[start - 1]) > usual_v).any():
                rows += range(start, end)
    return np.array(rows, dtype=np.intp)


def without_strays(current_a: Floats, rows: Rows) -> Floats:
    current_a = current_a.copy()
    for row in rows.tolist():
        current_a[row] = current_a[row - 1]
    return current_a


def _dead_runs(log: Log, is_idle: Mask, step_numbers: NDArray[np.generic] | None) -> tuple[Rows, Rows]:
    """No voltage and exactly no current, for long or inside a load. Some programs write that for each step of rest."""
    is_blank = np.isnan(log.voltage_v)
    starts, ends = _inner_runs(is_blank & (log.current_a == 0) & (is_blank.mean() <= 0.5))  # or it is seldom logged
    is_dead = _is_long(log, starts, ends) | ~(is_idle[starts - 1] | is_idle[ends])
    if step_numbers is not None:
        first = step_numbers[starts]
        is_dead &= (
            (first == step_numbers[starts - 1]) | (first == step_numbers[ends]) | (first != step_numbers[ends - 1])
        )
    return starts[is_dead], ends[is_dead]


def _unmetered_runs(log: Log) -> tuple[Rows, Rows]:
    """Between two rows of one load, the voltage goes on as that drives it. In a rest it would turn back."""
    starts, ends = _inner_runs(log.current_a == 0)
    is_unmetered = _is_long(log, starts, ends) & is_same_load(log.current_a, ends, starts - 1)
    way, voltage_v, middles = np.sign(log.current_a[ends]), log.voltage_v, (starts + ends) // 2
    for earlier, later in ((starts - 1, middles), (middles, ends - 1)):
        is_unmetered &= way * (voltage_v[earlier] - voltage_v[later]) > NOISE_SHARE * np.abs(voltage_v[earlier])
    return starts[is_unmetered], ends[is_unmetered]


def _frozen_runs(log: Log, is_idle: Mask) -> tuple[Rows, Rows]:
    """A logger that repeats its last reading: the voltage stops dead on a slope, and later leaps."""
    time_s, current_a, voltage_v = log.time_s, log.current_a, log.voltage_v
    is_repeat = np.append(False, (voltage_v[1:] == voltage_v[:-1]) & (current_a[1:] == current_a[:-1]))
    is_repeat &= ~is_idle
    starts, ends = _inner_runs(is_repeat if log.polls is None else is_repeat & (log.polls <= 1))
    is_long = _is_long(log, starts, ends) & (starts > NEAR_ROWS)
    starts, ends = starts[is_long], ends[is_long]
    before = starts[:, None] - np.arange(1, NEAR_ROWS + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes_v_per_s = np.abs(voltage_v[before] - voltage_v[before - 1]) / (time_s[before] - time_s[before - 1])
    moves_v = slopes_v_per_s.min(axis=1) * (time_s[ends] - time_s[starts]), np.abs(voltage_v[ends] - voltage_v[starts])
    is_frozen = np.minimum(*moves_v) > FROZEN_SHARE * (np.fmax.reduce(voltage_v) - np.fmin.reduce(voltage_v))
    return starts[is_frozen], ends[is_frozen]


def _inner_runs(flags: Mask) -> tuple[Rows, Rows]:
    starts, ends = flagged_runs(flags)
    is_inner = (starts > 0) & (ends < len(flags))
    return starts[is_inner], ends[is_inner]


def _is_long(log: Log, starts: Rows, ends: Rows) -> Mask:
    return (ends - starts >= LONG_RUN_ROWS) & (log.time_s[ends - 1] - log.time_s[starts] > SHORTEST_GAP_S)
