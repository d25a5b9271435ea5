"""Starting a cell's filter from one voltage: at the first, after a long gap, and when the cell has been lost."""

import math
from typing import Any

import numpy as np

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import ERROR, HYSTERESIS, OCV, PER_PAIR, R0, RC_OHM, SATURATION, TAU, likely_hysteresis
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.bank import describe_circuit, publish
from bms_daemon.estimation.kernel.circuit import clip, drive, drop_v, look_up, ocv_at, pairs_of
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.faults import GATE
from bms_daemon.estimation.kernel.joint import NARROWEST_SECANT, observe, update
from bms_daemon.estimation.kernel.layout import (
    COULOMB,
    HYSTERESIS_V,
    JOINT,
    MEMBERS,
    PAST_CURRENT,
    RC,
    ROUGH,
    SOC,
    STATES,
    SWING,
    Record,
)
from bms_daemon.estimation.kernel.vectors import add, assign

SURE_SOC_SIGMA = 0.03  # within this a tangent to the OCV curve will do
PRIOR_FREEDOM = 3.0  # a given SOC is a Student's t, because a guess is often far worse than its sigma says
TRIAL_S = 600.0
KEPT_DOUBT = 4.0
_POINTS = 200
_LARGEST_MISFIT = 400.0  # so that a voltage which no SOC explains leaves the prior as it was

_likely_hysteresis = part(likely_hysteresis)


@part
def _guess_past(tables: Floats, setup: Record, step: Record, cell: Record, soc: float) -> None:
    """Put the circuit at this SOC, after the likeliest current that may have gone before."""
    current_a = step.current_a - cell.current_offset_a
    loaded = abs(current_a) / (abs(current_a) + setup.rest_c_rate * setup.capacity_ah)
    share, side = clip((1.0 - soc) / setup.near_full_soc, 0.0, 1.0), _likely_hysteresis(soc)
    usual_a = setup.usual_share * setup.usual_c_rate * setup.capacity_ah if setup.filter == JOINT else 0.0
    past_a = share * (current_a + loaded * usual_a)
    longest_s = 3600.0 * setup.capacity_ah * (1.0 - soc) / past_a
    look_up(tables, step, soc)
    for pair in range(pairs_of(setup)):
        at_pair = PER_PAIR * pair
        # A very slow pair cannot have settled in the time that it takes to get here from full.
        settled = -math.expm1(-longest_s / step.value[TAU + at_pair]) if past_a > 0 else 1.0
        driving_a = drive(past_a / setup.parallel, step.value[SATURATION + at_pair])[0]
        cell.x[RC + pair], cell.past[RC + pair] = settled * step.value[RC_OHM + at_pair] * driving_a, settled * share
    cell.x[SOC], cell.past[HYSTERESIS_V] = soc, 1.0 - side**2
    side -= math.copysign(loaded * share, past_a) * (1.0 - abs(side))  # a load has drawn it to its own side
    cell.x[HYSTERESIS_V] = side * step.value[HYSTERESIS]
    describe_circuit(setup, step, cell, past_a)
    step.drop_v = drop_v(setup, step, cell.x, step.current_a)


@part
def _past_sigma_a(setup: Record, step: Record) -> float:
    return float(setup.past_c_rate * setup.capacity_ah + max(abs(step.current_a), abs(step.sustained_a)))


@part
def _miss_at(
    tables: Floats, setup: Record, step: Record, cell: Record, member: int, soc: float, soc_variance: float
) -> tuple[float, float]:
    """By how much the voltage misses this SOC, and the noise of that. Leaves H in `step`."""
    _guess_past(tables, setup, step, cell, soc)
    cell.bank_x[member, SOC] = soc
    miss_v = cell.voltage_v - cell.x[HYSTERESIS_V]
    miss_v -= observe(tables, setup, step, cell.bank_x[member], member, soc_variance)
    error_v = step.value[ERROR]
    if soc >= 1:  # a full cell is anywhere from the foot of the curve's last rise up to the charge voltage
        rise_v = step.value[OCV] - ocv_at(tables, step, 1.0 - NARROWEST_SECANT)
        miss_v -= clip(miss_v, -rise_v, max(setup.full_v - cell.voltage_v + miss_v, 0.0))
        step.h[at.SLOW_ERROR] *= setup.full_error_share
        error_v *= setup.full_error_share
    ohmic_v = step.value[R0] * step.current_a / setup.parallel
    return miss_v, error_v**2 + (setup.first_drop_sigma * ohmic_v) ** 2


@part
def _search(
    tables: Floats, setup: Record, step: Record, cell: Record, member: int, soc: float, soc_variance: float
) -> tuple[float, float, float]:
    """Forget the SOC and the errors that went with it, and weigh every SOC by how well it explains the voltage.

    Returns the result's mean and variance, and by what factor the voltage favours any SOC over the given one.
    """
    x, p = cell.bank_x[member], cell.bank_p[member]
    for state in range(STATES):
        if state == SOC or state >= SWING:
            for other in range(STATES):
                p[state, other] = p[other, state] = 0.0
            x[state], p[state, state] = 0.0, setup.prior_variance[member, state]
    p[PAST_CURRENT, PAST_CURRENT] = _past_sigma_a(setup, step) ** 2
    # Far more tests start full than at any other one SOC, but seldom under load, and no full cell takes much charge.
    c_rate = step.current_a / setup.capacity_ah
    full_odds = setup.full_odds / (1.0 + (c_rate / (setup.full_c_rate if c_rate > 0 else setup.rest_c_rate)) ** 2)
    full_odds *= setup.filter == JOINT  # the plain filters are the literature's
    width = soc_variance + 1.0 / _POINTS**2
    given = anywhere = given_prior = total = first = second = 0.0
    for point in range(_POINTS + 1):
        candidate = point / _POINTS
        miss_v, variance = _miss_at(tables, setup, step, cell, member, candidate, 0.0)
        variance += (0.5 * step.h[SOC] / _POINTS) ** 2 if point < _POINTS else 0.0
        for state in range(STATES):
            variance += p[state, state] * step.h[state] ** 2
        likelihood = math.exp(-0.5 * min(miss_v**2 / variance, _LARGEST_MISFIT)) / math.sqrt(variance)
        remoteness = 0.0 if cell.no_initial_soc else (candidate - soc) ** 2 / (PRIOR_FREEDOM * width)
        near = (1.0 + remoteness) ** (-0.5 * (PRIOR_FREEDOM + 1.0))
        given, given_prior, anywhere = given + near * likelihood, given_prior + near, anywhere + likelihood / _POINTS
        weight = likelihood * near * (1.0 + full_odds * _POINTS if point == _POINTS else 1.0)
        total, first, second = total + weight, first + weight * candidate, second + weight * candidate**2
    mean = first / total
    return mean, abs(second / total - mean**2) + (0.5 / _POINTS) ** 2, anywhere * given_prior / (given + 1e-300)


@part
def begin_joint(tables: Floats, setup: Record, step: Record, cell: Record) -> bool:
    """Returns whether the voltage refutes an SOC that was given as sure. What is known of the cell's health stays."""
    soc, soc_variance, is_refuted = cell.x[SOC], cell.p[SOC, SOC], False
    is_sure = soc_variance <= SURE_SOC_SIGMA**2
    for member in range(MEMBERS - 1, -1, -1):
        mean, variance, odds = _search(tables, setup, step, cell, member, soc, soc_variance)
        cell.bank_x[member, SOC], cell.bank_p[member, SOC, SOC] = mean, variance
        if member == ROUGH and is_sure:
            is_refuted = abs(mean - soc) > SURE_SOC_SIGMA + GATE * math.sqrt(soc_variance)
            cell.trial_s = TRIAL_S if odds > 1 and not is_refuted else 0.0
    for member in range(MEMBERS):
        x, p = cell.bank_x[member], cell.bank_p[member]
        cell.peak_weight[member] = 0.0  # who led was about the old SOC
        if is_sure and not is_refuted:
            x[SOC], p[SOC, SOC] = soc, soc_variance
            continue
        # The other states learn from the voltage as if SOC were known, and then share in the doubt about it.
        variance, p[SOC, SOC] = p[SOC, SOC], 0.0
        miss_v, noise = _miss_at(tables, setup, step, cell, member, x[SOC], variance)
        update(setup, step, cell, member, miss_v, noise, math.inf)
        assign(step.excess, -step.h[SOC], step.gain, STATES)
        step.excess[SOC] = 1.0
        for state in range(STATES):
            add(p[state], variance * step.excess[state], step.excess, STATES)
    _guess_past(tables, setup, step, cell, cell.bank_x[ROUGH, SOC])
    publish(tables, setup, step, cell)
    cell.uninitialised = cell.no_initial_soc = cell.jump_bound_v = 0.0
    cell.believed_innovation_v = cell.last_drop_v = math.nan
    return is_refuted


@part
def begin_plain(tables: Floats, setup: Record, step: Record, cell: Record) -> None:
    """The plain filters search as `joint`'s rough one does, and keep the unknown past in their RC voltages."""
    soc, variance, p = cell.x[SOC], cell.p[SOC, SOC], cell.p
    if cell.no_initial_soc or (variance > SURE_SOC_SIGMA**2 and setup.filter != COULOMB):
        member: Any = np.intp(ROUGH)  # as a literal, it would have the search compiled twice
        soc, found, _ = _search(tables, setup, step, cell, member, soc, variance)
        # A Kalman filter is about to use this voltage again, so it keeps most of its doubt.
        variance = found if setup.filter == COULOMB else min(variance, KEPT_DOUBT * found)
    _guess_past(tables, setup, step, cell, soc)
    past_sigma_a = _past_sigma_a(setup, step) / setup.parallel
    for state in range(at.CIRCUIT_STATES):
        assign(p[state], 0.0, step.identity[state], STATES)
    p[SOC, SOC] = variance
    for pair in range(pairs_of(setup)):
        sigma_v = cell.past[RC + pair] * step.value[RC_OHM + PER_PAIR * pair] * past_sigma_a
        p[RC + pair, RC + pair] = (sigma_v if setup.initial_rc_sigma_v < 0 else setup.initial_rc_sigma_v) ** 2
    cell.uninitialised = cell.no_initial_soc = 0.0
