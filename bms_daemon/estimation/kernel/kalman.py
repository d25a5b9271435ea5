"""The covariance algebra that the Kalman filters share. Each function works on the first `size` states."""

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.layout import CURRENT_OFFSET, HYSTERESIS_V, INVERSE_SOH, SOC, STATES, Record
from bms_daemon.estimation.kernel.vectors import add, assign, multiply


@inlined
def propagate(p: Floats, size: int, step: Record) -> None:
    """P = F P F' + Q. F is `decay` on its diagonal, and has other entries in three columns only."""
    identifies = size > INVERSE_SOH
    # Downwards, so that the row of SOC changes after the others have used it.
    for row in range(min(size, HYSTERESIS_V) - 1, -1, -1):
        assign(p[row], step.decay[row], p[row], size)
        add(p[row], step.by_soc[row], p[SOC], size)
        if identifies:
            add(p[row], step.by_offset[row], p[CURRENT_OFFSET], size)
    if identifies:
        add(p[SOC], step.by_inverse_soh[SOC], p[INVERSE_SOH], size)
    for row in range(size):
        decay = step.decay[row] if row >= HYSTERESIS_V else 1.0
        with_soc, with_offset, with_inverse_soh = p[row, SOC], p[row, CURRENT_OFFSET], p[row, INVERSE_SOH]
        multiply(p[row], decay, step.decay, size)
        add(p[row], decay * with_soc, step.by_soc, size)
        if identifies:
            add(p[row], decay * with_offset, step.by_offset, size)
            add(p[row], decay * with_inverse_soh, step.by_inverse_soh, size)
        add(p[row], step.noise[row], step.identity[row], size)


@inlined
def project(p: Floats, size: int, step: Record) -> float:
    """Set `step.ph` to P H', and return H P H'."""
    assign(step.ph, step.h[0], p[0], size)
    for row in range(1, size):
        add(step.ph, step.h[row], p[row], size)
    variance = 0.0
    for row in range(size):
        variance += step.ph[row] * step.h[row]
    return variance if variance > 0 else 0.0


@inlined
def correct(cell: Record, size: int, step: Record, innovation_v: float, state_variance: float, noise: float) -> None:
    """Update in Joseph's form, (I - K H) P (I - K H)' + K R K', as two rank-one steps. `project` comes first."""
    p, gain, excess = cell.p, step.gain, step.excess
    assign(gain, 1.0 / (state_variance + noise), step.ph, size)
    add(cell.x, innovation_v, gain, size)
    assign(excess, 0.0, gain, size)
    for row in range(size):
        add(p[row], -step.ph[row], gain, size)
        add(excess, -step.h[row], p[row], size)
    add(excess, noise, gain, size)
    for row in range(size):
        add(p[row], gain[row], excess, size)


@part
def measure_state(cell: Record, step: Record, state: int, value: float, noise: float) -> None:
    """Update with a direct measurement of one state."""
    assign(step.h, 1.0, step.identity[state], STATES)
    correct(cell, STATES, step, value - cell.x[state], project(cell.p, STATES, step), noise)


@part
def symmetrise(p: Floats) -> None:
    """Rounding lets the two halves of P drift apart, very slowly."""
    for row in range(STATES):
        for column in range(row):
            p[column, row] = p[row, column]


@part
def forget(p: Floats, state: int, variance: float) -> None:
    """Make a state independent of the others, with this variance."""
    for other in range(STATES):
        p[state, other] = p[other, state] = 0.0
    p[state, state] = variance
