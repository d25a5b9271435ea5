"""The table with a row for each step."""

import numpy as np
import polars as pl

from bms_daemon.logs.log import Floats
from bms_daemon.logs.runs import Mask, run_of
from bms_daemon.results.boundaries import RAMP_ROWS, Steps
from bms_daemon.results.counters import goes_both_ways
from bms_daemon.results.integration import HOUR_S, Flow, Timing
from bms_daemon.results.resistance import resistances
from bms_daemon.results.trace import Trace


def step_table(trace: Trace, steps: Steps, timing: Timing, charge: Flow, discharge: Flow) -> pl.DataFrame:
    """`cycle` is still the log's own."""
    log, starts, lasts = trace.log, steps.starts, steps.lasts
    start_s = log.time_s[starts] - timing.lead_s
    duration_s = log.time_s[lasts] + timing.trail_s - start_s
    gap_s = np.bincount(run_of(timing.gap_rows, starts), trace.interval_s[timing.gap_rows], len(starts))
    seen_s = duration_s - gap_s + np.isin(starts, timing.gap_rows) * trace.interval_s[starts]
    in_gaps_ah = discharge.row_ah[timing.gap_rows] - charge.row_ah[timing.gap_rows]
    seen_ah = (
        discharge.step_ah - charge.step_ah - np.bincount(run_of(timing.gap_rows - 1, starts), in_gaps_ah, len(starts))
    )
    # A few blank voltages are filled in, but not most of a step's.
    has_voltage = 2 * np.add.reduceat(np.isnan(log.voltage_v), starts, dtype=np.int32) <= lasts + 1 - starts
    charge_wh, discharge_wh = (
        np.where(has_voltage | (flow.step_ah == 0), flow.step_wh, np.nan) for flow in (charge, discharge)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_a = np.where(seen_s > 0, HOUR_S * seen_ah / seen_s, np.nan)
        mean_v = (charge_wh + discharge_wh) / (charge.step_ah + discharge.step_ah)
    labels = trace.labels_at(starts)
    # A procedure's first records are the readings that it starts from, and no step.
    is_driven = labels["step_index"].is_not_null().to_numpy() & (not log.is_instantaneous)
    is_opening = trace.changes_at(starts, "test") & steps.is_rest & ~is_driven
    is_opening &= np.append(is_driven[1:], False)
    if log.step_ah is not None:  # the first release counted nothing, so a test that it began has only its later cycles
        is_uncounted = pl.lit(pl.Series(is_driven & np.isnan(log.step_ah[starts])))
        labels = labels.with_columns(cycle=pl.when(~is_uncounted.any().over("test")).then("cycle"))
    columns = {
        "step": pl.Series(np.cumsum(~is_opening)).set(pl.Series(is_opening), None),
        "cycle": labels["cycle"],
        "kind": _kinds(trace, steps, charge.step_ah, discharge.step_ah),
        "start_s": start_s,
        "duration_s": duration_s,
        "charge_ah": charge.step_ah,
        "discharge_ah": discharge.step_ah,
        "charge_wh": charge_wh,
        "discharge_wh": discharge_wh,
        "mean_current_a": mean_a,
        "end_current_a": log.current_a[lasts],
        "start_voltage_v": trace.voltage_v[starts],
        "end_voltage_v": trace.voltage_v[lasts],
        "mean_voltage_v": mean_v,
        "peak_temperature_c": np.full(len(starts), np.nan)
        if log.temperature_c is None
        else np.fmax.reduceat(log.temperature_c, starts),
        **resistances(trace, steps, timing),
        **({} if log.cell_voltage_v is None else _cell_columns(log.cell_voltage_v[lasts])),
        "gap": _has_gap(trace, steps, timing),
        "gap_s": gap_s,
        "step_index": labels["step_index"],
        "step_name": trace.labels_at(starts if log.step_ah is not None else (starts + lasts) // 2)["step"],
        "test": labels["test"],
        "cell_id": labels["cell_id"],
        "block": labels["block_path"].str.extract(r"([^/#]+)#\d+$"),
        "step_end": _step_ends(trace, steps),
        "cycle_index": labels["cycle"],
    }
    return pl.DataFrame(columns).fill_nan(None)


def _kinds(trace: Trace, steps: Steps, charge_ah: Floats, discharge_ah: Floats) -> pl.Series:
    is_two_way = goes_both_ways(charge_ah, discharge_ah)
    discharges = np.where(charge_ah == discharge_ah, trace.log.current_a[steps.lasts] > 0, discharge_ah > charge_ah)
    index = np.select([steps.is_rest, steps.is_dynamic | is_two_way, discharges], [0, 1, 2], 3)
    return pl.Series(["rest", "dynamic", "discharge", "charge"]).gather(index)


def _step_ends(trace: Trace, steps: Steps) -> pl.Series:
    """As the daemon recorded them. Older exports, and channels that it only watches, show no more than a trip."""
    trips = trace.log.trip_rows()
    # The output goes off within a poll or two of the record that tripped.
    is_tripped = np.searchsorted(trips, steps.lasts + 1, "right") > np.searchsorted(trips, steps.lasts - 2)
    tripped = pl.when(pl.Series(is_tripped & ~steps.is_rest)).then(pl.lit("trip"))
    ends = (trace.labels_at(np.maximum(steps.lasts - back, steps.starts))["step_end"] for back in range(RAMP_ROWS + 1))
    return pl.select(pl.coalesce(*ends, tripped)).to_series()


def _has_gap(trace: Trace, steps: Steps, timing: Timing) -> Mask:
    """A gap between two steps may also hide the end of the first. One between two tests is no part of the second."""
    rows = timing.gap_rows
    has_gap = np.zeros(len(steps.starts), dtype=bool)
    has_gap[run_of(rows[~trace.label_changes("test", "cell_id")[rows]], steps.starts)] = True
    before = run_of(rows - 1, steps.starts)
    has_gap[before[~steps.is_rest[before]]] = True
    return has_gap


def _cell_columns(end_v: Floats) -> dict[str, Floats | pl.Series]:
    """The lowest and the highest cell of a string, at the end of each step."""
    columns: dict[str, Floats | pl.Series] = {}
    for name, extreme_v in (("lowest", np.fmin.reduce(end_v, axis=1)), ("highest", np.fmax.reduce(end_v, axis=1))):
        cell = np.where(np.isnan(extreme_v), np.nan, np.argmax(end_v == extreme_v[:, None], axis=1) + 1)
        columns |= {f"{name}_cell": pl.Series(cell, nan_to_null=True).cast(pl.Int64), f"{name}_cell_v": extreme_v}
    return columns
