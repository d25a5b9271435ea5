"""Starting a cell's filter: at the first voltage, after a long gap, and whenever it has lost the cell."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import HYSTERESIS
from bms_daemon.estimation.kernel.circuit import look_up
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.kalman import forget
from bms_daemon.estimation.kernel.layout import COULOMB, CURRENT_OFFSET, HYSTERESIS_V, JOINT, RC, SOC, STATES, Record
from bms_daemon.estimation.kernel.search import (
    DYNAMIC,
    IDLE,
    RESTED,
    STEADY,
    likely_hysteresis_v,
    likely_polarisation,
    search_soc,
)
from bms_daemon.estimation.kernel.vectors import add, assign

UNKNOWN_SOC_SIGMA = 0.3
SURE_SOC_SIGMA = 0.03  # within this a tangent to the OCV curve will do
REST_C_RATE = 0.01
DYNAMIC_C_RATE = 0.2
WATCH_S = 60.0
TRIAL_S = 600.0
EXPLICABLE_SIGMAS = 5.0
LOST_AFTER_S = 20.0
LEAST_BAD_READINGS = 4.0  # however slow the polls, one is never enough
FORGIVEN_SHARE = 0.5  # of a second of misfit, for each that fits
# The voltage may move a confident start by this many sigmas, this much SOC, and this share of what was counted.
TRIAL_SIGMAS, TRIAL_SOC, TRIAL_COUNTED_SHARE = 3.0, 0.02, 0.2
FIRST_FLOOR_SHARE = 0.9  # of the sigma at an unsure start
KEPT_DOUBT = 4.0  # times the variance that the search leaves


@inlined
def note_gap(step: Record, cell: Record, unseen_variance: float) -> None:
    if step.unobserved and unseen_variance > SURE_SOC_SIGMA**2:
        cell.uninitialised = 1.0


@inlined
def has_misfitted_for_long(step: Record, cell: Record, misfits: bool) -> bool:
    stands_for_s = min(step.dt_s, LOST_AFTER_S / LEAST_BAD_READINGS)
    cell.misfit_s = max(cell.misfit_s + (1.0 if misfits else -FORGIVEN_SHARE) * stands_for_s, 0.0)
    if cell.misfit_s < LOST_AFTER_S:
        return False
    cell.misfit_s = 0.0
    return True


@part
def begin(tables: Floats, setup: Record, step: Record, cell: Record, voltage_v: float) -> None:
    """Set the states that depend on a past which the filter has not seen."""
    x, p = cell.x, cell.p
    past = IDLE if abs(step.current_a - x[CURRENT_OFFSET]) < REST_C_RATE * setup.capacity_ah else STEADY
    if not cell.uninitialised:
        past, x[SOC] = DYNAMIC, cell.first_soc
        forget(p, SOC, cell.first_variance)
    unsure = p[SOC, SOC] > SURE_SOC_SIGMA**2
    # Whoever knows the SOC has rested the cell. And only `joint` could soon tell relaxation from a wrong SOC.
    if past == IDLE and not (unsure and setup.filter == JOINT):
        past = RESTED
    cell.first_soc, cell.first_variance, cell.first_current_a = x[SOC], p[SOC, SOC], step.current_a
    cell.watch_s = WATCH_S if unsure and past == STEADY and setup.filter == JOINT else 0.0
    cell.trial_s, cell.corrected = 0.0 if unsure else TRIAL_S, 0.0
    if cell.no_initial_soc or (unsure and setup.filter != COULOMB):
        x[SOC], variance, _ = search_soc(tables, setup, step, x[SOC], p[SOC, SOC], voltage_v, past)
        # A Kalman filter is about to use this voltage again, so it keeps most of its doubt.
        forget(p, SOC, variance if setup.filter == COULOMB else min(p[SOC, SOC], KEPT_DOUBT * variance))
        cell.soc_shift, cell.variance_factor = 0.0, 1.0
    look_up(tables, step, x[SOC])
    assign(step.gain, 0.0, step.identity[0], STATES)
    for pair in range(int(setup.pairs)):
        x[RC + pair], sigma_v, step.gain[RC + pair] = likely_polarisation(setup, step, x[SOC], pair, past)
        forget(p, RC + pair, (sigma_v if setup.initial_rc_sigma_v < 0 else setup.initial_rc_sigma_v) ** 2)
    for pair in range(int(setup.pairs)):
        add(p[RC + pair], step.gain[RC + pair], step.gain, STATES)
    x[HYSTERESIS_V], variance = likely_hysteresis_v(setup, step, x[SOC], past)
    if setup.filter == JOINT:
        forget(p, HYSTERESIS_V, variance + (setup.hysteresis_swing * step.value[HYSTERESIS]) ** 2)
    cell.least_soc_sigma = FIRST_FLOOR_SHARE * math.sqrt(setup.floor_factor * p[SOC, SOC]) if unsure else 0.0
    cell.settling_s = WATCH_S
    cell.counted_down = cell.counted_up = cell.floor_soc = 0.0
    cell.uninitialised = cell.no_initial_soc = 0.0


@part
def load_turns_dynamic(setup: Record, step: Record, cell: Record) -> bool:
    """Whether a load that was taken as steady at the start turns out to be a changing one, which has another past."""
    cell.watch_s -= step.dt_s
    return bool(cell.watch_s > 0 and abs(step.current_a - cell.first_current_a) > DYNAMIC_C_RATE * setup.capacity_ah)


@part
def contradicts_initial_soc(step: Record, cell: Record) -> bool:
    """Whether the voltage has moved SOC further from a confident start than its sigma and the count could explain."""
    cell.trial_s -= step.dt_s
    counted = cell.x[SOC] - cell.first_soc - cell.corrected
    allowed = TRIAL_SIGMAS * math.sqrt(cell.first_variance) + TRIAL_SOC + TRIAL_COUNTED_SHARE * abs(counted)
    return bool(abs(cell.corrected) > allowed)


@part
def reinitialise(tables: Floats, setup: Record, step: Record, cell: Record, voltage_v: float) -> None:
    """Forget the cell, and all that was identified while it did not fit. If no SOC gives this voltage, coast."""
    if search_soc(tables, setup, step, 0.5, 1.0, voltage_v, STEADY)[2] > EXPLICABLE_SIGMAS**2:
        return
    for state in range(CURRENT_OFFSET, STATES):
        cell.x[state] = setup.prior_mean[state]
        forget(cell.p, state, setup.prior_variance[state])
    forget(cell.p, SOC, UNKNOWN_SOC_SIGMA**2)
    cell.uninitialised = cell.variance_factor = cell.inverse_soh_variance_factor = 1.0
    cell.log_likelihood_ratio = cell.distrust_soc = cell.misfit_s = cell.model_error_v = 0.0
    cell.gated_variance = cell.mean_square_v = cell.soc_shift = cell.offset_shift_a = cell.inverse_soh_shift = 0.0
