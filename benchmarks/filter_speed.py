"""The filters' speed, each beside filterpy's EKF on a two-pair table model, in CPU time.

Peer and product take turns, and the best round of each counts, so a busy machine slows both alike.
"""

import math
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from benchmarks.harness import verdict
from bms_daemon import Cell, Estimator, load_cell
from bms_daemon.estimation import simulate

ROUNDS = 7
STEPS, PERIOD_S = 2_000, 0.1
LOG_ROWS = 100_000
STRING_CELLS = 96


class Line(NamedTuple):
    work: str
    ours_us: float
    peer_us: float
    target: float

    @property
    def times(self) -> float:
        return self.peer_us / self.ours_us


class FilterpyEkf:
    """What a user of filterpy would write: OCV and resistances from tables over SOC."""

    def __init__(self, cell: Cell) -> None:
        self.soc = np.linspace(0, 1, 101)
        circuit = cell.tables.at(self.soc)
        self.ocv_v, self.slope_v, self.r0_ohm = circuit.ocv_v, np.gradient(circuit.ocv_v, self.soc), circuit.r0_ohm
        self.rc_ohm, self.tau_s, self.capacity_ah = circuit.rc_ohm.T.copy(), circuit.tau_s[0].tolist(), cell.capacity_ah
        self.ekf = ExtendedKalmanFilter(dim_x=3, dim_z=1, dim_u=1)
        self.ekf.x = np.array([[0.8], [0.0], [0.0]])
        self.ekf.P, self.ekf.Q, self.ekf.R = (
            np.diag([1e-2, 1e-4, 1e-4]),
            np.diag([1e-9, 1e-6, 1e-6]),
            np.array([[4e-4]]),
        )
        self.time_s = 0.0

    def step(self, time_s: float, current_a: float, voltage_v: float) -> float:
        ekf, dt_s, self.time_s = self.ekf, time_s - self.time_s, time_s
        decays = [math.exp(-dt_s / tau_s) for tau_s in self.tau_s]
        gains = [np.interp(ekf.x[0, 0], self.soc, r) * (1 - a) for r, a in zip(self.rc_ohm, decays, strict=True)]
        ekf.F = np.diag([1.0, *decays])
        ekf.B = np.array([[-dt_s / (3600 * self.capacity_ah)], [gains[0]], [gains[1]]])
        ekf.predict(np.array([[current_a]]))
        ekf.update(voltage_v, self._jacobian, self._voltage, hx_args=current_a)
        return float(ekf.x[0, 0])

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.array([[np.interp(x[0, 0], self.soc, self.slope_v), -1.0, -1.0]])

    def _voltage(self, x: np.ndarray, current_a: float) -> np.ndarray:
        ocv_v, r0_ohm = np.interp(x[0, 0], self.soc, self.ocv_v), np.interp(x[0, 0], self.soc, self.r0_ohm)
        return np.array([[ocv_v - r0_ohm * current_a - x[1, 0] - x[2, 0]]])


def two_pair_cell(cell: Cell) -> Cell:
    pairs = [{"r_ohm": pair.r_ohm, "tau_s": pair.tau_s} for pair in cell.model.rc[1:3]]
    return cell.replace(model=dict(cell.model) | {"rc": pairs, "hysteresis": None})


def noisy_log(cell: Cell, rows: int, period_s: float = 1.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A restless load that swings SOC to and fro, polled at about this period."""
    rng = np.random.default_rng(0)
    time_s = period_s * np.cumsum(rng.uniform(0.99, 1.01, rows))
    current_a = cell.capacity_ah * (0.5 * np.cos(time_s / 1500) + np.repeat(rng.normal(0, 0.3, rows // 4), 4))
    return time_s, current_a, simulate(cell, time_s, current_a, initial_soc=0.8)[1] + rng.normal(0, 0.002, rows)


def stepping(step: Callable[..., object], *columns: object) -> Callable[[], None]:
    rows = list(zip(*columns, strict=True))

    def work() -> None:
        for row in rows:
            step(*row)

    return work


def measure() -> list[Line]:
    cell = load_cell("lg-hg2")
    plain = two_pair_cell(cell)
    time_s, current_a, voltage_v = (column.tolist() for column in noisy_log(cell, STEPS, PERIOD_S))
    string_v = np.array(voltage_v)[:, None] + np.random.default_rng(1).normal(0, 0.002, (STEPS, STRING_CELLS))
    warm_c, log = [24.0] * STEPS, noisy_log(plain, LOG_ROWS)

    def whole_log() -> Callable[[], object]:
        estimator = Estimator(plain, "ekf")
        return lambda: estimator.run(*log)

    # Each entry makes fresh work, and says how many cell-steps that is.
    makers = [
        (lambda: stepping(FilterpyEkf(plain).step, time_s, current_a, voltage_v), STEPS),
        (lambda: stepping(Estimator(cell).step, time_s, current_a, voltage_v, warm_c), STEPS),
        (
            lambda: stepping(Estimator(cell, cells=STRING_CELLS).step, time_s, current_a, string_v, warm_c),
            string_v.size,
        ),
        (whole_log, LOG_ROWS),
    ]
    best_us = [math.inf] * len(makers)
    for _ in range(ROUNDS):
        for index, (make, count) in enumerate(makers):
            work = make()
            start_s = time.process_time()
            work()
            best_us[index] = min(best_us[index], 1e6 * (time.process_time() - start_s) / count)
    peer_us, one_us, string_us, log_us = best_us
    return [
        Line("Estimator.step, joint, lg-hg2, one cell at 10 Hz", one_us, peer_us, 18),
        Line(f"The same, a cell, over {STRING_CELLS} cells", string_us, peer_us, 100),
        Line("Plain 2RC ekf over a whole log, a row", log_us, peer_us, 300),
    ]


def main() -> None:
    met = [
        verdict(
            f"{line.work}: {line.ours_us:.3f} us beside filterpy's {line.peer_us:.1f} us, "
            f"{line.times:.0f} times as fast (target {line.target:g})",
            line.times >= line.target,
        )
        for line in measure()
    ]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
