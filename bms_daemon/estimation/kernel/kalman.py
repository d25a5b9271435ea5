"""The covariance algebra that the Kalman filters share. Each function works on the first `size` states."""

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.layout import Record
from bms_daemon.estimation.kernel.vectors import add, assign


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
def correct(
    x: Floats, p: Floats, size: int, step: Record, innovation: float, state_variance: float, noise: float
) -> None:
    """Update in Joseph's form, (I - K H) P (I - K H)' + K R K', as two rank-one steps. `project` comes first."""
    gain, excess = step.gain, step.excess
    assign(gain, 1.0 / (state_variance + noise), step.ph, size)
    add(x, innovation, gain, size)
    assign(excess, 0.0, gain, size)
    for row in range(size):
        add(p[row], -step.ph[row], gain, size)
        add(excess, -step.h[row], p[row], size)
    add(excess, noise, gain, size)
    for row in range(size):
        add(p[row], gain[row], excess, size)


@part
def symmetrise(p: Floats, size: int) -> None:
    """Rounding lets the two halves of P drift apart, very slowly."""
    for row in range(size):
        for column in range(row):
            p[column, row] = p[row, column]
