"""`coulomb`, `ekf` and `aekf`: the filters that take the cell file at its word."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import ERROR
from bms_daemon.estimation.kernel.circuit import (
    SOC_MARGIN,
    clip,
    look_up,
    pairs_of,
    relax,
    soc_per_ampere,
    terminal_voltage,
)
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.faults import GATE, has_misfitted_for_long
from bms_daemon.estimation.kernel.kalman import correct, project, symmetrise
from bms_daemon.estimation.kernel.layout import AEKF, COULOMB, RC, SOC, Record
from bms_daemon.estimation.kernel.start import SURE_SOC_SIGMA, begin_plain
from bms_daemon.estimation.kernel.vectors import add, assign, multiply

COUNTING_ERROR = 0.01  # what `coulomb` adds to its sigma, as a share of the charge counted
SYMMETRY_PERIOD_S = 100.0


@inlined
def advance_plain(tables: Floats, setup: Record, step: Record, cell: Record, voltage_v: float) -> bool:
    """Take one cell's voltage, which may be NaN. Returns whether it has stopped fitting."""
    if step.dt_s == 0:
        look_up(tables, step, cell.x[SOC])
    else:
        _predict(tables, setup, step, cell)
    if step.uncounted_variance > SURE_SOC_SIGMA**2:
        cell.uninitialised = 1.0
    if math.isnan(voltage_v):
        cell.innovation_v = math.nan
        return False
    if cell.uninitialised:
        begin_plain(tables, setup, step, cell)
    _update(setup, step, cell, voltage_v)
    cell.since_symmetrised_s += step.dt_s
    if cell.since_symmetrised_s >= SYMMETRY_PERIOD_S:
        cell.since_symmetrised_s = 0.0
        symmetrise(cell.p, 1 + pairs_of(setup))
    misfits = cell.innovation_v**2 > GATE**2 * cell.innovation_variance
    return has_misfitted_for_long(step, cell, misfits) and setup.filter != COULOMB


@inlined
def _predict(tables: Floats, setup: Record, step: Record, cell: Record) -> None:
    x, p, size = cell.x, cell.p, 1 + pairs_of(setup)
    soc_change = -step.counted_a * soc_per_ampere(setup, step, step.counted_a)
    margin = 0.0 if setup.filter == COULOMB else SOC_MARGIN
    x[SOC] = clip(x[SOC] + soc_change, -margin, 1.0 + margin)
    look_up(tables, step, x[SOC])
    relax(setup, step, x, step.current_a, soc_change)
    if step.unobserved:
        p[SOC, SOC] += step.uncounted_variance
    if setup.filter == COULOMB:
        p[SOC, SOC] = (p[SOC, SOC] ** 0.5 + COUNTING_ERROR * abs(soc_change)) ** 2
        return
    step.noise[SOC] = setup.soc_noise**2 * step.dt_s
    for state in range(RC, size):
        step.noise[state] = setup.rc_noise_v**2 * step.dt_s
        if setup.rc_noise_v < 0:
            step.noise[state] = (setup.rc_error * step.value[ERROR]) ** 2 * (1.0 - step.decay[state] ** 2)
    _propagate(p, size, step)
    if step.unobserved:
        for state in range(RC, size):
            p[state, state] += (step.by_current[state] * step.unseen_a) ** 2


@inlined
def _propagate(p: Floats, size: int, step: Record) -> None:
    """P = F P F' + Q. F is `decay` on its diagonal, and has other entries in the column of SOC only."""
    for row in range(RC, size):
        assign(p[row], step.decay[row], p[row], size)
        add(p[row], step.by_soc[row], p[SOC], size)
    for row in range(size):
        with_soc = p[row, SOC]
        multiply(p[row], 1.0, step.decay, size)
        add(p[row], with_soc, step.by_soc, size)
        add(p[row], step.noise[row], step.identity[row], size)


@part
def _adapt(setup: Record, step: Record, cell: Record, innovation_v: float) -> None:
    """Add K r r' K' to the fixed Q, scaled down as a whole until no variance passes the ceiling."""
    size, share = 1 + pairs_of(setup), innovation_v**2
    for state in range(size):
        ceiling = (setup.noise_ceiling**2 - 1.0) * step.noise[state]
        if share * step.gain[state] ** 2 > ceiling:
            share = ceiling / step.gain[state] ** 2
    for row in range(size):
        add(cell.p[row], share * step.gain[row], step.gain, size)


@inlined
def _update(setup: Record, step: Record, cell: Record, voltage_v: float) -> None:
    x, size = cell.x, 1 + pairs_of(setup)
    expected_v, step.h[SOC] = terminal_voltage(setup, step, x, step.current_a)
    for state in range(RC, size):
        step.h[state] = -1.0
    sigma_v = setup.voltage_sigma_v or setup.voltage_error * step.value[ERROR]
    state_variance = project(cell.p, size, step)
    cell.innovation_v, cell.innovation_variance = voltage_v - expected_v, state_variance + sigma_v**2
    if setup.filter == COULOMB or step.weight == 0:
        return
    correct(x, cell.p, size, step, cell.innovation_v, state_variance, sigma_v**2 / step.weight)
    x[SOC] = clip(x[SOC], -SOC_MARGIN, 1.0 + SOC_MARGIN)
    if setup.filter == AEKF and step.dt_s > 0:
        _adapt(setup, step, cell, cell.innovation_v)
