"""The covariance algebra that the Kalman filters share. Each function works on the first `size` states."""

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel.compiling import inlined
from bms_daemon.estimation.kernel.layout import STATES, Record


@inlined
def couple(p: Floats, size: int, state: int, source: int, gain: float) -> None:
    """Carry P through `x[state] += gain * x[source]`."""
    variance = p[state, state] + gain * (2.0 * p[state, source] + gain * p[source, source])
    for other in range(size):
        p[state, other] = p[other, state] = p[state, other] + gain * p[source, other]
    p[state, state] = variance


@inlined
def fade(p: Floats, size: int, step: Record) -> None:
    """Carry P through `x *= step.decay`."""
    for row in range(size):
        decay = step.decay[row]
        for column in range(size):
            p[row, column] *= decay * step.decay[column]


@inlined
def project(p: Floats, size: int, step: Record) -> float:
    """Set `step.ph` to P H', and return H P H'."""
    variance = 0.0
    for row in range(size):
        total = 0.0
        for column in range(size):
            total += p[row, column] * step.h[column]
        step.ph[row] = total
        variance += total * step.h[row]
    return variance if variance > 0 else 0.0


@inlined
def correct(cell: Record, size: int, step: Record, innovation_v: float, state_variance: float, noise: float) -> None:
    """Update in Joseph's form, (I - K H) P (I - K H)' + K R K', as two rank-one steps. `project` comes first."""
    p, inverse = cell.p, 1.0 / (state_variance + noise)
    for row in range(size):
        step.gain[row] = step.ph[row] * inverse
        cell.x[row] += step.gain[row] * innovation_v
    for row in range(size):
        gain, left = step.gain[row], 0.0
        for column in range(size):
            p[row, column] -= gain * step.ph[column]
            left += p[row, column] * step.h[column]
        excess = gain * noise - left
        for column in range(row + 1):
            p[row, column] = p[column, row] = p[row, column] + excess * step.gain[column]


@inlined
def forget(p: Floats, state: int, variance: float) -> None:
    """Make a state independent of the others, with this variance."""
    for other in range(STATES):
        p[state, other] = p[other, state] = 0.0
    p[state, state] = variance
