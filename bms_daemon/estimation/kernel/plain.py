"""`coulomb`, `ekf` and `aekf`: the filters that take the cell file at its word."""

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import ERROR
from bms_daemon.estimation.kernel.circuit import clip, locate, read, relax, soc_per_ampere, terminal_voltage
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.kalman import correct, couple, fade, project
from bms_daemon.estimation.kernel.layout import AEKF, COULOMB, RC, SOC, Record

SOC_MARGIN = 0.1  # how far beyond 0..1 a Kalman filter's SOC may go
COUNTING_ERROR = 0.01  # what `coulomb` adds to its sigma, as a share of the charge counted
ERROR_MAP_FACTOR = 3.0  # model error is not white, so a filter that takes it to be must overstate it


@inlined
def predict_plain(tables: Floats, setup: Record, step: Record, cell: Record) -> None:
    x, p, size = cell.x, cell.p, 1 + int(setup.pairs)
    soc_change = -step.counted_a * soc_per_ampere(tables, setup, step, x[SOC], step.counted_a)
    margin = 0.0 if setup.filter == COULOMB else SOC_MARGIN
    x[SOC] = clip(x[SOC] + soc_change, -margin, 1.0 + margin)
    relax(tables, setup, step, x, step.current_a, soc_change)
    if step.unobserved:
        p[SOC, SOC] += step.uncounted_variance
    if setup.filter == COULOMB:
        p[SOC, SOC] = (p[SOC, SOC] ** 0.5 + COUNTING_ERROR * abs(soc_change)) ** 2
        return
    fade(p, size, step)
    for state in range(RC, size):
        couple(p, size, state, SOC, step.by_soc[state])
    p[SOC, SOC] += setup.soc_noise**2 * step.dt_s
    for state in range(RC, size):
        p[state, state] += setup.rc_noise_v**2 * step.dt_s


@part
def _adapt(setup: Record, step: Record, cell: Record, innovation_v: float) -> None:
    """Add K r r' K' to the fixed Q, scaled down as a whole until no variance passes the ceiling."""
    size, share = 1 + int(setup.pairs), innovation_v**2
    room = (setup.noise_ceiling**2 - 1.0) * step.dt_s
    for state in range(size):
        ceiling = room * (setup.soc_noise if state == SOC else setup.rc_noise_v) ** 2
        if share * step.gain[state] ** 2 > ceiling:
            share = ceiling / step.gain[state] ** 2
    for row in range(size):
        for column in range(size):
            cell.p[row, column] += share * (step.gain[row] * step.gain[column])


@inlined
def update_plain(tables: Floats, setup: Record, step: Record, cell: Record, voltage_v: float) -> None:
    x, size = cell.x, 1 + int(setup.pairs)
    place = locate(step, x[SOC])
    expected_v, step.h[SOC] = terminal_voltage(tables, setup, place, x, step.current_a)
    for state in range(RC, size):
        step.h[state] = -1.0
    sigma_v = setup.voltage_sigma_v or ERROR_MAP_FACTOR * read(tables, place, ERROR)[0]
    state_variance = project(cell.p, size, step)
    cell.innovation_v, cell.innovation_variance = voltage_v - expected_v, state_variance + sigma_v**2
    if setup.filter == COULOMB or step.weight == 0:
        return
    correct(cell, size, step, cell.innovation_v, state_variance, sigma_v**2 / step.weight)
    x[SOC] = clip(x[SOC], -SOC_MARGIN, 1.0 + SOC_MARGIN)
    if setup.filter == AEKF:
        _adapt(setup, step, cell, cell.innovation_v)
