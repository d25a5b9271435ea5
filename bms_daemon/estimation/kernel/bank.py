"""`joint`'s two filters on one cell, weighed by how well each has foretold the voltage.

The trusting filter takes the model to be as good as its fit says. The cautious one allows it such errors that it does
little more than count charge, so there is an unspoilt estimate to fall back on when the model proves poor.
"""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import ERROR, R0
from bms_daemon.estimation.kernel.circuit import clip, look_up
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.full_charge import measure_full, taper_s
from bms_daemon.estimation.kernel.joint import (
    bound_unseen_charge,
    ignores_current,
    keep_possible,
    misfits_joint,
    predict_joint,
    update_joint,
)
from bms_daemon.estimation.kernel.kalman import forget, measure_state, symmetrise
from bms_daemon.estimation.kernel.layout import (
    CAUTIOUS,
    CURRENT_OFFSET,
    FAST_ERROR,
    INVERSE_SOH,
    POLARISATION,
    RESISTANCE,
    RESISTANCE_SWING,
    SLOW_ERROR,
    SOC,
    STATES,
    TRUSTING,
    Record,
    Records,
)
from bms_daemon.estimation.kernel.load import ZERO_C_RATE, reads_zero
from bms_daemon.estimation.kernel.model_averaging import average_models
from bms_daemon.estimation.kernel.plateau import cut_to_possible
from bms_daemon.estimation.kernel.restart import (
    REST_C_RATE,
    begin,
    contradicts_initial_soc,
    has_misfitted_for_long,
    load_turns_dynamic,
    note_gap,
    reinitialise,
)
from bms_daemon.estimation.kernel.sigma_floor import LIKE_RESISTANCE
from bms_daemon.estimation.kernel.vectors import assign

WEIGHING_PERIOD_S = 10.0
DECISIVE_ODDS = 100.0  # for the cautious filter
WRONG_START_SIGMAS = 3.0
SUSPECT_START_SIGMAS = 2.5
SUSPECT_LOADED_SIGMAS = 1.0  # a load with an unknown past blurs the first voltage, so a wrong start misses by fewer
SUSPECT_CAUTION = 0.5  # the cautious filter's weight at which such a start is given up
EXCUSING_RESISTANCE = 0.7  # factors that are this far from 1 between them put a misfit down to the model
STUCK_RESISTANCE = 0.5  # a factor below this may be on its way to a stuck voltage
LIKE_CELL_SIGMAS, UNLIKE_CELL_SIGMAS = 3.0, 0.5  # of the slow error
BOTH_FAULTS_SIGMAS = 2.0
KNEE_SOC = 0.25  # below this every model errs
REFUTING_ERROR = 0.005  # of full_v: if that filter finds less model error, it has only fitted the noise better
FORGIVING_SOC = 0.5  # over the last of which the trusting filter's weight comes back
LEAST_VOLTAGE, LARGEST_VOLTAGE = 0.5, 1.5  # of empty_v and of full_v: no cell reads outside these
CAUTIOUS_ODDS = 0.06  # before any evidence
LIKELIHOOD_WEIGHT = 0.25  # samples are not independent
SURPRISE_WEIGHT = 2.6  # the filters overstate their noise, which mutes what a miss says
EVIDENCE_PER_S = 0.06  # the most that one second adds to the log of the likelihood ratio
LARGEST_LOG_RATIO = 10.0  # so that no past outweighs a change
DISTRUST_SOC = 3.0  # the charge, in capacities, for which a fall-back lasts


@part
def _predict(tables: Floats, setup: Record, step: Record, cell: Record) -> None:
    """Leaves the parameters at the new SOC in `step`."""
    if step.dt_s == 0:
        look_up(tables, step, cell.x[SOC])
    else:
        predict_joint(tables, setup, step, cell)
    cell.r0_ohm = step.value[R0]


@part
def _filter(tables: Floats, setup: Record, step: Record, cell: Record, voltage_v: float) -> bool:
    """Returns whether the voltage has stopped fitting."""
    _predict(tables, setup, step, cell)
    if step.unobserved and step.dt_s > 0 and not cell.uninitialised:
        # The poorer one reading is, the more SOC must have gone unseen for a fresh start to be worth it.
        note_gap(step, cell, bound_unseen_charge(tables, setup, step, cell, voltage_v) / setup.floor_factor)
    begins = cell.uninitialised > 0 or (cell.watch_s > 0 and load_turns_dynamic(setup, step, cell))
    if begins:
        begin(tables, setup, step, cell, voltage_v)
    # Otherwise the likelihood would favour whichever filter's SOC happens to lie where the map is lower.
    step.value[ERROR] = step.shared_error_v = step.shared_error_v or step.value[ERROR]
    update_joint(tables, setup, step, cell, voltage_v)
    if begins:
        cell.first_misfit = cell.innovation_v**2 / cell.innovation_variance
    misfits = misfits_joint(setup, cell) or (cell.trial_s > 0 and contradicts_initial_soc(step, cell))
    return has_misfitted_for_long(step, cell, misfits)


@inlined
def advance_bank(
    tables: Floats, setups: Records, channel: Record, step: Record, cells: Records, index: int, voltage_v: float
) -> bool:
    """Take one cell's voltage, which may be NaN. Returns whether it has stopped fitting."""
    setup: Record = setups[TRUSTING]
    trusting: Record = cells[TRUSTING, index]
    cautious: Record = cells[CAUTIOUS, index]
    if not LEAST_VOLTAGE * setup.empty_v < voltage_v < LARGEST_VOLTAGE * setup.full_v:
        for member in range(2):
            _predict(tables, setups[member], step, cells[member, index])
            note_gap(step, cells[member, index], step.uncounted_variance)
            if cells.shape[1] > 1:
                cells[member, index].x[CURRENT_OFFSET] = channel.current_offset_a
        trusting.innovation_v = cautious.innovation_v = math.nan
        return not math.isnan(voltage_v) and has_misfitted_for_long(step, trusting, True)

    step.surprise, step.variance, step.shared_error_v = 0.0, 1.0, 0.0
    trusting_is_lost = _filter(tables, setup, step, trusting, voltage_v)
    surprise, variance = step.surprise, step.variance
    is_lost = _filter(tables, setups[CAUTIOUS], step, cautious, voltage_v)
    log_ratio = 0.5 * (SURPRISE_WEIGHT * (surprise - step.surprise) + math.log(variance / step.variance))
    log_ratio = clip(LIKELIHOOD_WEIGHT * log_ratio, -EVIDENCE_PER_S * step.dt_s, EVIDENCE_PER_S * step.dt_s)
    if not (trusting.gated_variance and cautious.gated_variance):  # what neither can explain favours neither
        trusting.log_likelihood_ratio = clip(
            trusting.log_likelihood_ratio + log_ratio, -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO
        )

    is_lost = is_lost or (trusting_is_lost and not setup.is_datasheet and _is_no_model_error(trusting, cautious))
    is_lost = is_lost or (is_start_suspect(setup, trusting) and trusting.caution > SUSPECT_CAUTION)
    if is_lost:
        for member in range(2):
            reinitialise(tables, setups[member], step, cells[member, index], voltage_v)
    elif trusting_is_lost and not cautious.gated_variance:
        _follow_cautious(setup, trusting, cautious)
        trusting.log_likelihood_ratio = LARGEST_LOG_RATIO
    charge_a = trusting.x[CURRENT_OFFSET] + trusting.offset_shift_a - step.current_a
    tau_s = taper_s(setup, step, trusting, voltage_v, charge_a)
    if tau_s:
        measure_full(setup, step, trusting, voltage_v, charge_a, tau_s)
        measure_full(setup, step, cautious, voltage_v, charge_a, tau_s)
    trusting.since_symmetrised_s += step.dt_s
    if trusting.since_symmetrised_s >= WEIGHING_PERIOD_S or tau_s:
        trusting.since_symmetrised_s = 0.0
        _weigh(tables, setups, channel, step, cells, index)
    return is_lost


@inlined
def _is_no_model_error(trusting: Record, cautious: Record) -> bool:
    """Whether what has lost the trusting filter is a wrong start, another cell or a stuck voltage.

    A restart gives up the count, so anything that a poor model could also cause is left to the cautious filter.
    """
    x = cautious.x
    started_wrong = trusting.trial_s > 0 and trusting.first_misfit > WRONG_START_SIGMAS**2
    is_like = abs(x[RESISTANCE] + x[RESISTANCE_SWING] - 1.0) + abs(x[POLARISATION]) < EXCUSING_RESISTANCE
    jumped = trusting.gated_variance > 0 and is_like and x[SOC] > KNEE_SOC and not trusting.distrust_soc
    return bool(started_wrong or jumped or (ignores_current(trusting) and may_be_stuck(cautious)))


@inlined
def is_start_suspect(setup: Record, trusting: Record) -> bool:
    """Whether a confident start missed the very first voltage. If the model then seems poor, the start is to blame."""
    was_loaded = abs(trusting.first_current_a) > REST_C_RATE * setup.capacity_ah
    sigmas = SUSPECT_LOADED_SIGMAS if was_loaded else SUSPECT_START_SIGMAS
    return bool(trusting.trial_s > 0 and trusting.first_misfit > sigmas**2 and not setup.is_datasheet)


@inlined
def may_be_stuck(cell: Record) -> bool:
    return bool(cell.x[RESISTANCE] + cell.x[RESISTANCE_SWING] < STUCK_RESISTANCE)


@part
def _follow_cautious(setup: Record, trusting: Record, cautious: Record) -> None:
    """Start the trusting filter again from the other, so that it can earn its weight back where the model is good."""
    assign(trusting.x, 1.0, cautious.x, STATES)
    for state in range(STATES):
        assign(trusting.p[state], 1.0, cautious.p[state], STATES)
    for state in range(FAST_ERROR, STATES):  # their units differ
        trusting.x[state] = 0.0
        forget(trusting.p, state, setup.prior_variance[state])
    trusting.gated_variance = trusting.trial_s = 0.0
    trusting.since_symmetrised_s = WEIGHING_PERIOD_S


@part
def _weigh(tables: Floats, setups: Records, channel: Record, step: Record, cells: Records, index: int) -> None:
    for member in range(2):
        setup: Record = setups[member]
        cell: Record = cells[member, index]
        symmetrise(cell.p)
        if cell.p[CURRENT_OFFSET, CURRENT_OFFSET] > setup.current_accuracy_a**2:  # as after a restore
            measure_state(cell, step, CURRENT_OFFSET, 0.0, setup.prior_variance[CURRENT_OFFSET])
        # A typical model errs for hours on end, which would outweigh any odds on a sound meter.
        zero_variance = (ZERO_C_RATE * setup.capacity_ah) ** 2
        if setup.is_datasheet and reads_zero(setup, channel) and cell.p[CURRENT_OFFSET, CURRENT_OFFSET] > zero_variance:
            measure_state(cell, step, CURRENT_OFFSET, channel.steady_a, zero_variance)
            keep_possible(cell.x)
        cell.x[CURRENT_OFFSET] = clip(cell.x[CURRENT_OFFSET], -setup.current_accuracy_a, setup.current_accuracy_a)
        average_models(setup, channel, step, cell)
        cut_to_possible(tables, setup, step, cell)
    trusting: Record = cells[TRUSTING, index]
    evidence = clip(cell.log_evidence - trusting.log_evidence, -LARGEST_LOG_RATIO / 2, LARGEST_LOG_RATIO / 2)
    odds = CAUTIOUS_ODDS * math.exp(trusting.log_likelihood_ratio + LIKELIHOOD_WEIGHT * evidence)
    # A filter that has taken the model's error for SOC soon fits the voltage again, and is no nearer the truth.
    is_refuted = odds > DECISIVE_ODDS and abs(cell.model_error_v) > REFUTING_ERROR * setup.full_v
    if is_refuted or _is_another_cell(setups[TRUSTING], trusting):
        trusting.distrust_soc = DISTRUST_SOC
    trusting.caution = max(odds / (1.0 + odds), min(trusting.distrust_soc / FORGIVING_SOC, 1.0))


@inlined
def _is_another_cell(setup: Record, trusting: Record) -> bool:
    """Whether the OCV curve does not fit. It takes less to say so if the resistance is not the file's either."""
    x = trusting.x
    sigmas = UNLIKE_CELL_SIGMAS if abs(x[RESISTANCE] - 1.0) > LIKE_RESISTANCE else LIKE_CELL_SIGMAS
    # Or it fits only by way of a bad meter and a bad capacity at once.
    has_both = x[CURRENT_OFFSET] ** 2 > BOTH_FAULTS_SIGMAS**2 * setup.prior_variance[CURRENT_OFFSET] and (
        abs(x[INVERSE_SOH] - 1.0) > BOTH_FAULTS_SIGMAS * setup.capacity_sigma
    )
    return bool((abs(x[SLOW_ERROR]) > sigmas * setup.slow_error or has_both) and x[SOC] > KNEE_SOC)


@inlined
def leader_of(cells: Records, index: int) -> int:
    """The filter with the greater weight."""
    return CAUTIOUS if cells[TRUSTING, index].caution > 0.5 else TRUSTING
