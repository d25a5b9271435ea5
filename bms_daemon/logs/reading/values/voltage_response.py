"""What the voltage shows of the current's direction. A sign of 1 means positive on discharge, and 0 no verdict."""

from typing import NamedTuple

import numpy as np

from bms_daemon.logs.gaps import IDLE_SHARE
from bms_daemon.logs.log import Floats
from bms_daemon.logs.reading.values.samples import Mask
from bms_daemon.logs.runs import flagged_runs

STEP_SHARE = 0.1
AGREEMENT = 0.7  # the share of the evidence that is left when what speaks against it is taken away
LEAST_CHANGE_V = 0.001
LEAST_DRIFT_S = 10.0
LONG_LOAD_S, LONG_DRIFT_V = 600.0, 0.1


class Response(NamedTuple):
    sign: int
    steps: int  # of current, that it rests on
    dissent: float  # the share of the evidence on the weaker side


def verdict(evidence: Floats) -> int:
    """The sign of the evidence, if nearly all of it agrees."""
    total = evidence.sum()
    return int(np.sign(total)) if abs(total) >= AGREEMENT * np.abs(evidence).sum() else 0


def response_to_steps(current_a: Floats, voltage_v: Floats) -> Response:
    """A step towards discharge lowers the voltage at once, or by the next row if the two are not sampled together."""
    rows = np.flatnonzero(np.abs(np.diff(current_a)) > STEP_SHARE * np.abs(current_a).max())
    prompt_v, late_v = (
        np.nan_to_num(voltage_v[np.minimum(rows + lag, len(voltage_v) - 1)] - voltage_v[rows]) for lag in (1, 2)
    )
    is_held = (
        np.abs(current_a[np.minimum(rows + 2, len(current_a) - 1)] - current_a[rows + 1])
        < IDLE_SHARE * np.abs(current_a).max()
    )
    steps_v = np.where(is_held & (np.abs(late_v) > 3 * np.abs(prompt_v)), late_v, prompt_v)
    clear = np.abs(steps_v) >= LEAST_CHANGE_V
    if clear.sum() <= len(rows) / 4:
        return Response(0, 0, 0.0)
    # The root keeps one wild reading from outvoting many sound ones.
    steps_a = (current_a[rows + 1] - current_a[rows])[clear]
    evidence = -np.sign(steps_a) * np.sign(steps_v[clear]) * np.sqrt(np.abs(steps_v[clear]))
    dissent = float(1 - abs(evidence.sum()) / np.abs(evidence).sum()) / 2
    return Response(verdict(evidence * np.sqrt(np.abs(steps_a))), len(evidence), dissent)  # a taper says little


def response_to_charge(time_s: Floats, current_a: Floats, voltage_v: Floats, least_v: float = LEAST_CHANGE_V) -> int:
    """The voltage sinks as charge is taken out."""
    known = np.flatnonzero(np.isfinite(voltage_v))
    if len(known) < 3 or time_s[-1] - time_s[0] < LEAST_DRIFT_S:
        return 0
    rows = known[np.linspace(0, len(known) - 1, min(len(known), 9)).astype(np.intp)]
    charges_as = np.diff(np.cumsum(current_a * np.diff(time_s, prepend=time_s[0]))[rows])
    is_loaded = np.abs(charges_as) > IDLE_SHARE * np.abs(charges_as).max()
    evidence = (-np.sign(charges_as) * np.diff(voltage_v[rows]))[is_loaded]
    return verdict(evidence) if abs(evidence.sum()) >= least_v else 0


def flows_both_ways(time_s: Floats, current_a: Floats, voltage_v: Floats, response: Response) -> bool:
    """Of a current that is never negative: do its steps disagree, or does the voltage both rise and sink under it?"""
    if response.steps >= 3 and response.dissent > 0.05:
        return True
    is_loaded = current_a > IDLE_SHARE * current_a.max()

    def long_runs_v(is_run: Mask) -> list[Floats]:
        starts, ends = flagged_runs(is_run)
        is_long = time_s[ends - 1] - time_s[starts] > LONG_LOAD_S
        return [voltage_v[start:end] for start, end in zip(starts[is_long], ends[is_long], strict=True)]

    drifts_v = np.array([run_v[-1] - run_v[0] for run_v in long_runs_v(is_loaded)])
    if (drifts_v > LONG_DRIFT_V).any() and (drifts_v < -LONG_DRIFT_V).any():
        return True
    # With no rest between the two, a steady current takes the voltage over most of its range each way.
    runs_v = long_runs_v(is_loaded & (np.abs(np.diff(current_a, prepend=np.inf)) <= IDLE_SHARE * current_a.max()))
    least_v = max(LONG_DRIFT_V, (np.fmax.reduce(voltage_v) - np.fmin.reduce(voltage_v)) / 2)
    return all(any((way * v - np.fmin.accumulate(way * v) > least_v).any() for v in runs_v) for way in (1, -1))


def directions_of_steps(current_a: Floats, voltage_v: Floats) -> Floats | None:
    """Sign a current that is never negative, if it comes in plain steps and the voltage shows some each way."""
    idle_a = IDLE_SHARE * current_a.max()
    jumps_v = np.nan_to_num(np.diff(voltage_v, prepend=voltage_v[0]))
    steps_a = np.diff(current_a, prepend=current_a[0])
    is_loaded, is_step = current_a > idle_a, np.abs(steps_a) > idle_a
    starts = np.flatnonzero(is_loaded[1:] & ~is_loaded[:-1]) + 1
    if not len(starts):  # a load that is on from the first row has only its end
        starts = np.flatnonzero(is_loaded[:-1] & ~is_loaded[1:]) + 1
    is_plain = np.abs(jumps_v[starts]) > max(LEAST_CHANGE_V, 2 * float(np.median(np.abs(jumps_v))))
    is_held = ~is_step[np.minimum(starts + 1, len(current_a) - 1)]
    if not len(starts) or not is_plain.all() or is_held.mean() < 0.9:
        return None
    resistance_ohm = np.median(np.abs(jumps_v[starts] / steps_a[starts]))
    # A reversal with no rest may leave the current as it was, and show only in the voltage.
    is_turn = is_loaded & (np.abs(jumps_v) > resistance_ohm * current_a)
    turns = np.union1d(np.flatnonzero(is_turn | (is_loaded & is_step)), starts)
    # The first row has no step to judge by. A discharge sinks while it lasts, and springs back when it ends.
    end = int((is_turn | ~is_loaded).argmax())
    sides = np.zeros(len(current_a), dtype=np.int8)
    sides[0] = side = 1 if jumps_v[end] >= jumps_v[:end].sum() else -1
    for row in turns.tolist():
        expected_a = side * current_a[row - 1] - jumps_v[row] / resistance_ohm
        sides[row] = side = 1 if expected_a > 0 else -1
    signed_a = 0.0 + current_a * carried_on(sides)

    def misfit_v(guess_a: Floats) -> float:
        return float(np.abs(jumps_v[turns] + resistance_ohm * (guess_a[turns] - guess_a[turns - 1])).sum())

    goes_both_ways = signed_a.min() < -idle_a and signed_a.max() > idle_a
    return (
        signed_a if goes_both_ways and misfit_v(signed_a) < 0.7 * min(map(misfit_v, (current_a, -current_a))) else None
    )


def carried_on(sides: np.ndarray) -> np.ndarray:
    """Fill each zero with the last value that was not one."""
    return sides[np.maximum.accumulate(np.where(sides != 0, np.arange(len(sides)), 0))]
