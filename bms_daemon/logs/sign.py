"""Which way a log counts current: from the user, our own names, a state column, the cycler or the voltage."""

from typing import NamedTuple

import numpy as np

from bms_daemon.logs.layout import Column
from bms_daemon.logs.log import Floats
from bms_daemon.logs.options import CurrentSign
from bms_daemon.logs.samples import Samples
from bms_daemon.logs.vocabulary import MAY_LACK_SIGN
from bms_drivers import InputError

IDLE_SHARE = 0.02  # of the peak current; less may be a sensor's offset
AGREEMENT = 0.7  # the share of the evidence that is left when what speaks against it is taken away
LEAST_CHANGE_V = 0.001
STEPS_TO_OVERRULE = 5
_POSITIVE = {1: "discharge", -1: "charge"}


class Response(NamedTuple):
    """What the voltage says: the file's current times `sign` is positive on discharge. 0 if it does not say."""

    sign: int
    steps: int  # of current, that it rests on


def discharge_positive(
    samples: Samples, time_s: Floats, current_a: Floats, voltage_v: Floats, given: CurrentSign | None
) -> Floats:
    """Return the current with our sign, and note how that was settled."""
    column, notes = samples.layout.of("current")[0], samples.notes
    if given or not current_a.any():
        return 0.0 - current_a if given == "charge-positive" else current_a
    response = _response_to_steps(current_a, voltage_v)
    if samples.layout.has_own_names:
        if response.sign == -1 and response.steps >= STEPS_TO_OVERRULE:
            notes.append(
                f"{column} means positive on discharge and was read so, but the voltage rises with it. "
                "If it is positive on charge, give --current-sign charge-positive."
            )
        return current_a
    for state in sorted((c for c in samples.values if c.quantity == "state"), key=lambda state: state.rank):
        if (signed_a := _signed_by_state(current_a, samples, state)) is not None:
            return signed_a
    may_lack_sign = samples.layout.cycler in (None, *MAY_LACK_SIGN)
    if may_lack_sign and (signed_a := _signed_by_voltage(current_a, voltage_v, samples)) is not None:
        return signed_a
    sign, reason = _sign_of_whole(samples, time_s, current_a, voltage_v, response)
    notes.append(f"{column} is positive on {_POSITIVE[sign]}, {reason}.")
    return 0.0 + sign * current_a


def _sign_of_whole(
    samples: Samples, time_s: Floats, current_a: Floats, voltage_v: Floats, response: Response
) -> tuple[int, str]:
    column, cycler = samples.layout.of("current")[0], samples.layout.cycler
    drift = _response_to_charge(time_s, current_a, voltage_v)
    if cycler:
        # With one direction only, the file may have no sign at all, and then the custom says nothing.
        is_unsigned = cycler in MAY_LACK_SIGN and current_a.min() >= 0
        is_unsigned_discharge = is_unsigned and (response.sign or drift) == 1 and drift != -1
        if is_unsigned_discharge or (response.sign == 1 and response.steps >= STEPS_TO_OVERRULE):
            return 1, f"going by the voltage's response, although {cycler} files mostly have it on charge"
        return -1, f"as is usual in {cycler} files"
    if response.sign and (response.steps >= STEPS_TO_OVERRULE or drift != -response.sign):
        return response.sign, "going by the voltage's response to its steps"
    if drift and not response.sign:
        return drift, "going by the voltage's drift under load"
    if column.heading.casefold().replace(" ", "_") in ("current_a", "current_ma"):
        return 1, "going by its name alone. If it is not, give --current-sign charge-positive"
    raise InputError(
        f"nothing shows whether {column} is positive on charge or on discharge. Give --current-sign "
        "charge-positive or discharge-positive, or head it current_a if it is in amperes, positive on discharge."
    )


def _verdict(evidence: Floats) -> int:
    """The sign of the evidence, if nearly all of it agrees."""
    total = evidence.sum()
    return int(np.sign(total)) if abs(total) >= AGREEMENT * np.abs(evidence).sum() else 0


def _response_to_steps(current_a: Floats, voltage_v: Floats) -> Response:
    """A step towards discharge lowers the voltage at once, or by the next row if the two are not sampled together."""
    rows = np.flatnonzero(np.abs(np.diff(current_a)) > 5 * IDLE_SHARE * np.abs(current_a).max())
    for lag in (1, 2):
        steps_v = voltage_v[np.minimum(rows + lag, len(voltage_v) - 1)] - voltage_v[rows]
        clear = np.abs(steps_v) >= LEAST_CHANGE_V
        # The root keeps one wild reading from outvoting many sound ones.
        evidence = -np.sign(current_a[rows + 1] - current_a[rows]) * np.sign(steps_v) * np.sqrt(np.abs(steps_v))
        if clear.sum() > len(rows) / 4 and (sign := _verdict(evidence[clear])):
            return Response(sign, int(clear.sum()))
    return Response(0, 0)


def _response_to_charge(time_s: Floats, current_a: Floats, voltage_v: Floats) -> int:
    """The voltage sinks as charge is taken out."""
    known = np.flatnonzero(np.isfinite(voltage_v))
    if len(known) < 3:
        return 0
    rows = known[np.linspace(0, len(known) - 1, min(len(known), 9)).astype(np.intp)]
    charge_as = np.cumsum(current_a * np.diff(time_s, prepend=time_s[0]))[rows]
    is_loaded = np.abs(np.diff(charge_as)) > IDLE_SHARE * np.abs(np.diff(charge_as)).max()
    evidence = (-np.sign(np.diff(charge_as)) * np.diff(voltage_v[rows]))[is_loaded]
    return _verdict(evidence) if abs(evidence.sum()) >= LEAST_CHANGE_V else 0


def _signed_by_state(current_a: Floats, samples: Samples, state: Column) -> Floats | None:
    column, direction = samples.layout.of("current")[0], samples.values[state]
    if not (current_a * direction).any():
        return None
    on_discharge, on_charge = (_verdict(current_a[direction == side]) for side in (1, -1))
    if on_discharge == 1 and on_charge != -1 and current_a.min() >= -IDLE_SHARE * current_a.max():
        # Maccor's rows at the end of a step or a pause have another state, and still the step's current.
        last_known = np.maximum.accumulate(np.where(direction != 0, np.arange(len(direction)), 0))
        is_guess = (direction == 0) & (current_a > IDLE_SHARE * current_a.max())
        samples.notes.append(f"{column} has no sign, so each row took its direction from {state}.")
        if is_guess.any():
            samples.notes.append(f"It gives none in {samples.places(is_guess)}. The one before was kept there.")
        return 0.0 + current_a * np.where(direction[last_known] == -1, -1, 1)
    sign = _verdict(current_a * direction)
    if not sign or (on_discharge and on_discharge == on_charge):
        return None
    samples.notes.append(f"{column} is positive on {_POSITIVE[sign]}, going by {state}.")
    return 0.0 + sign * current_a


def _signed_by_voltage(current_a: Floats, voltage_v: Floats, samples: Samples) -> Floats | None:
    """Give directions to a current without a sign, if the voltage jumps up at some of its starts and down at others."""
    idle_a = IDLE_SHARE * current_a.max()
    if current_a.min() < -idle_a / 10:
        return None
    jumps_v = np.nan_to_num(np.diff(voltage_v, prepend=voltage_v[0]))
    steps_a = np.diff(current_a, prepend=current_a[0])
    is_loaded = current_a > idle_a
    starts = np.flatnonzero(is_loaded[1:] & ~is_loaded[:-1]) + 1
    clear = starts[np.abs(jumps_v[starts]) > np.maximum(LEAST_CHANGE_V, 5 * np.median(np.abs(jumps_v)))]
    if len(clear) < max(1, 0.8 * len(starts)):
        return None
    resistance_ohm = np.median(np.abs(jumps_v[clear]) / steps_a[clear])
    # A reversal with no rest may leave the current as it was, and show only in the voltage.
    turns = np.flatnonzero(is_loaded & ((np.abs(jumps_v) > resistance_ohm * current_a) | (np.abs(steps_a) > idle_a)))
    turns = np.union1d(turns[turns > 0], starts)
    sides, side = np.zeros(len(current_a), dtype=np.int8), 1
    for row in turns.tolist():
        expected_a = side * current_a[row - 1] - jumps_v[row] / resistance_ohm
        sides[row] = side = 1 if expected_a > 0 else -1
    sides[: turns[0]] = _first_side(sides[turns[0]], is_loaded[: turns[0]], voltage_v[: turns[0]])
    signed_a = 0.0 + current_a * sides[np.maximum.accumulate(np.where(sides != 0, np.arange(len(sides)), 0))]
    misfits_v = [
        np.abs(jumps_v + resistance_ohm * np.diff(a, prepend=a[0]))[turns].sum()
        for a in (signed_a, current_a, -current_a)
    ]
    if signed_a.min() > -idle_a or signed_a.max() < idle_a or misfits_v[0] > 0.7 * min(misfits_v[1:]):
        return None
    samples.notes.append(
        f"{samples.layout.of('current')[0]} has no sign, yet the voltage shows both charge and discharge, so each step "
        "took its direction from the voltage's response. An export with a state column is surer."
    )
    return signed_a


def _first_side(next_side: int, is_loaded: np.ndarray, voltage_v: Floats) -> int:
    """A load that is on from the first row has no start to judge by, only its drift."""
    under_load_v = voltage_v[is_loaded & np.isfinite(voltage_v)]
    if len(under_load_v) < 2 or under_load_v[0] == under_load_v[-1]:
        return next_side
    return 1 if under_load_v[-1] < under_load_v[0] else -1
