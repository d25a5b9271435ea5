"""Which way a log counts current: from the user, our own names, a state, counters, the cycler or the voltage."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.gaps import IDLE_SHARE
from bms_daemon.logs.log import Floats
from bms_daemon.logs.options import CurrentSign
from bms_daemon.logs.quality import stray_rows, without_strays
from bms_daemon.logs.reading.columns.layout import COUNTERS
from bms_daemon.logs.reading.columns.vocabulary import MAY_LACK_SIGN
from bms_daemon.logs.reading.values.samples import Samples
from bms_daemon.logs.reading.values.voltage_response import (
    LONG_DRIFT_V,
    LONG_LOAD_S,
    Response,
    carried_on,
    directions_of_steps,
    flows_both_ways,
    response_to_charge,
    response_to_steps,
    verdict,
)

STEPS_TO_OVERRULE = 5
DRIFT_TO_OVERRULE_V = 0.02
_POSITIVE = {1: "discharge", -1: "charge"}
_DISCHARGE_POSITIVE = (  # by their headings
    "current_a", "current_ma", "current_function_[a]", "power_w", "power_mw", "power_kw", "power_[w]",
)  # fmt: skip


def discharge_positive(
    samples: Samples, time_s: Floats, current_a: Floats, voltage_v: Floats, given: CurrentSign | None
) -> Floats:
    """Return the current with our sign, and note how that was settled."""
    column, notes = samples.layout.lead, samples.notes
    for charge in samples.layout.of("charge_current"):
        charge.check_unit()
        notes.append(f"The current is that of {column}, less that of {charge}.")
        return current_a
    if given or not current_a.any():
        return 0.0 - current_a if given == "charge-positive" else current_a
    if not len(strays := stray_rows(current_a, voltage_v)):
        return _signed(samples, time_s, current_a, voltage_v)
    # They would set the scale for what is a step, and outweigh all the rest.
    sound_a = without_strays(current_a, strays)
    signed_a = _signed(samples, time_s, sound_a, voltage_v).copy()
    is_flipped = signed_a @ sound_a < 0
    signed_a[strays] = -current_a[strays] if is_flipped else current_a[strays]
    return signed_a


def _signed(samples: Samples, time_s: Floats, current_a: Floats, voltage_v: Floats) -> Floats:
    column, notes = samples.layout.lead, samples.notes
    response = response_to_steps(current_a, voltage_v)
    states = sorted((c for c in samples.values if c.quantity == "state"), key=lambda state: state.rank)
    witnesses = [] if samples.layout.is_plain else [(str(state), samples.values[state]) for state in states]
    for witness, direction in chain(witnesses, _directions_by_counters(samples, current_a)):
        if (signed_a := _signed_by(witness, direction, current_a, samples)) is not None:
            if _is_reversed(response_to_steps(signed_a, voltage_v)):
                other = "charge-positive" if signed_a @ current_a > 0 else "discharge-positive"
                is_signed = any(np.array_equal(signed_a, side * current_a) for side in (1, -1))
                cure = f"give {option('current_sign', other)}" if is_signed else "swap them there"
                notes.append(
                    f"The voltage rises with what is a discharge by {witness}. "
                    f"If the file has charge and discharge the wrong way round, {cure}."
                )
            return signed_a
    is_reversed = _is_reversed(response) or (
        response.sign != 1 and _drifts_in_reverse(samples, time_s, current_a, voltage_v)
    )
    if samples.layout.is_plain or (samples.layout.has_own_names and not is_reversed):
        if is_reversed:
            notes.append(
                f"{column} means positive on discharge and was read so, but the voltage rises with it. "
                f"If it is positive on charge, give {option('current_sign', 'charge-positive')}."
            )
        elif not samples.layout.is_plain and response.sign != 1:
            notes.append(f"{column} is positive on discharge, {_doubted('its name', 1)}.")
        return current_a
    if samples.layout.cycler in (None, *MAY_LACK_SIGN) and current_a.min() >= -IDLE_SHARE / 10 * current_a.max():
        if (signed_a := directions_of_steps(current_a, voltage_v)) is not None:
            notes.append(f"{column} has no sign, so each step took its direction from the voltage's response.")
            return signed_a
        if flows_both_ways(time_s, current_a, voltage_v, response):
            raise InputError(
                f"{column} has no sign, yet the voltage shows both charge and discharge. Export it with a sign or a "
                f"state column; or, if it flows one way only, give "
                f"{option('current_sign', 'charge-positive', 'discharge-positive')}."
            )
    sign, reason = _sign_of_whole(samples, time_s, current_a, voltage_v, response)
    notes.append(f"{column} is positive on {_POSITIVE[sign]}, {reason}.")
    return 0.0 + sign * current_a


def _is_reversed(response: Response) -> bool:
    return response.sign == -1 and response.steps >= STEPS_TO_OVERRULE


def _drifts_in_reverse(samples: Samples, time_s: Floats, current_a: Floats, voltage_v: Floats) -> bool:
    """Over a long load, which may have no step to judge by."""
    is_long = time_s[-1] - time_s[0] > LONG_LOAD_S
    least_v = LONG_DRIFT_V if samples.layout.is_plain else DRIFT_TO_OVERRULE_V
    return is_long and response_to_charge(time_s, current_a, voltage_v, least_v) == -1


def _sign_of_whole(
    samples: Samples, time_s: Floats, current_a: Floats, voltage_v: Floats, response: Response
) -> tuple[int, str]:
    column, cycler = samples.layout.lead, samples.layout.cycler
    drift = response_to_charge(time_s, current_a, voltage_v)
    if cycler:
        # With one direction only, the file may have no sign at all, and then the custom says nothing.
        is_unsigned = cycler in MAY_LACK_SIGN and current_a.min() >= 0
        is_unsigned_discharge = is_unsigned and (response.sign or drift) == 1 and drift != -1
        if is_unsigned_discharge or (response.sign == 1 and response.steps >= STEPS_TO_OVERRULE):
            return 1, f"going by the voltage's response, although {cycler} files mostly have it on charge"
        doubt = f". If it has no sign and discharges, give {option('current_sign', 'discharge-positive')}"
        return -1, f"as is usual in {cycler} files" + (doubt if is_unsigned and not response.sign else "")
    if response.sign and (response.steps >= STEPS_TO_OVERRULE or drift != -response.sign):
        return response.sign, "going by the voltage's response to its steps"
    if drift and not response.sign:
        return drift, _doubted("the voltage's drift", drift)
    if column.heading.casefold().replace(" ", "_") in _DISCHARGE_POSITIVE:
        return 1, _doubted("its name", 1)
    raise InputError(
        f"nothing shows whether {column} is positive on charge or on discharge. Give "
        f"{option('current_sign', 'charge-positive', 'discharge-positive')}, "
        "or head it current_a if it is in amperes, positive on discharge."
    )


def _directions_by_counters(samples: Samples, current_a: Floats) -> Iterator[tuple[str, Floats]]:
    """A counter of discharge rises on discharge. One of charge counts only beside it: alone, it may be of either."""
    counters = [column for quantity in COUNTERS for column in samples.layout.of(quantity)]
    if samples.layout.cycler and samples.layout.lead.quantity == "current":  # its custom is surer
        return
    if not samples.layout.of("discharge_capacity") or any((samples.values[c] < 0).any() for c in counters):
        return
    rises = [np.diff(samples.values[counter], prepend=np.nan) > 0 for counter in counters]
    direction = rises[0].astype(np.float64) - (rises[1] if len(rises) > 1 else 0)
    if current_a.min() >= -IDLE_SHARE * current_a.max():
        if len(counters) < 2:  # the rows of a charge would pass for those of a discharge
            return
        direction = carried_on(direction[::-1])[::-1]  # a counter has not yet risen in its step's first row
    yield " and ".join(map(str, counters)), direction


def _signed_by(state: str, direction: Floats, current_a: Floats, samples: Samples) -> Floats | None:
    column = samples.layout.lead
    if not (current_a * direction).any():
        return None
    on_discharge, on_charge = (verdict(current_a[direction == side]) for side in (1, -1))
    if on_discharge == 1 and on_charge != -1 and current_a.min() >= -IDLE_SHARE * current_a.max():
        # Maccor's rows at the end of a step or a pause have another state, and still the step's current.
        is_guess = (direction == 0) & (current_a > IDLE_SHARE * current_a.max())
        samples.notes.append(f"{column} has no sign, so each row took its direction from {state}.")
        if is_guess.any():
            samples.notes.append(f"It gives none in {samples.name_rows(is_guess)}. The one before was kept there.")
        return 0.0 + current_a * np.where(carried_on(direction) == -1, -1, 1)
    sign = verdict(current_a * direction)
    if not sign or (on_discharge and on_discharge == on_charge):
        return None
    samples.notes.append(f"{column} is positive on {_POSITIVE[sign]}, going by {state}.")
    return 0.0 + sign * current_a


def _doubted(witness: str, sign: int) -> str:
    return f"going by {witness} alone. If it is not, give {option('current_sign', f'{_POSITIVE[-sign]}-positive')}"
