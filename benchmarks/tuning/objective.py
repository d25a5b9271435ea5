"""The errors that a tuning makes on a population, and the one number by which they are judged."""

import numpy as np
from scipy.special import expit

from benchmarks.tuning.population import Row
from bms_daemon.estimation.estimator import compiled_kernel
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.landmarks import UNKNOWN_SOC_SIGMA
from bms_daemon.estimation.kernel_records import new_cells, new_channel, new_setup, new_steps, set_soc
from bms_daemon.estimation.tuning import Tuning
from support.benchmark_set import SCENARIOS, outcome, trials

POINTS = 48  # at which each trial's error is kept
# For each part, the weight of each scenario's RMSE in points, and of sigma. `mixed` is the real rig, so it leads.
WEIGHTS = {
    "fitted": ((2.0, 1.0, 0.5, 0.4, 0.5, 0.5, 0.25), 0.2),
    "datasheet": ((0.2, 0.16, 0.01, 0.01, 0.01, 0.01, 0.01), 0.02),
    "other": ((0.08, 0.15, 0.08, 0.04, 0.1, 0.04, 0.04), 0.02),
}
WANTED_COVERAGE, COVERAGE_WEIGHTS = 0.88, {"fitted": 12.0, "datasheet": 15.0, "other": 2.5}
# A row pays extra for each point above its ceiling. Most users first meet the product on the LG preset.
PRESET_ROW, PRESET_CEILINGS = "lg-hg2/warm", (0.8, 0.25, 0.25, 0.65, 0.3, 0.48, 0.75)
ABOVE_COUNTING = 1.2  # the ceiling of a datasheet cell from a known start
CEILING_WEIGHTS = {"fitted": 3.0, "datasheet": 0.4, "other": 0.0}
_SOFTNESS = 0.03


def _ceilings(row: Row) -> list[float]:
    if (row.name, row.part) == (PRESET_ROW, "fitted"):
        return list(PRESET_CEILINGS)
    counted = np.mean([outcome(row.cell, log, "known", "coulomb").rmse for log in row.logs])
    return [counted + ABOVE_COUNTING if (row.part, name) == ("datasheet", "known") else 1e3 for name in SCENARIOS]


class Objective:
    def __init__(self, rows: list[Row]) -> None:
        self.rows, self._trials, groups = rows, [], []
        for index, row in enumerate(rows):
            for number, scenario in enumerate(SCENARIOS):
                made = [each for log in row.logs for each in trials(row.cell, log, scenario)]
                for trial in made[::3] if (row.part, scenario) == ("datasheet", "mixed") else made:
                    scored_s = np.cumsum(trial.weights)
                    # Unevenly, so that the points do not fall in step with a cycle.
                    shares = (np.arange(POINTS) + np.arange(1, POINTS + 1) * 0.618 % 1) / POINTS
                    points = np.searchsorted(scored_s, shares * scored_s[-1])
                    samples = np.ascontiguousarray(trial.columns[[0, 1, 3, 2]])
                    self._trials.append((index, samples, points, trial.columns[4, points], *trial[2:]))
                    groups.append(index * len(SCENARIOS) + number)
        self._group = np.array(groups)
        self._share = 1 / np.bincount(self._group)[self._group]
        self._ceilings = np.array([_ceilings(row) for row in rows])
        self._tables = [row.cell.tables.values for row in rows]

    def errors(self, tuning: Tuning) -> np.ndarray:
        """The error in points and the log of sigma, by trial and point."""
        found, setups, steps = np.empty((2, len(self._trials), POINTS)), {}, new_steps()
        results = np.empty((at.OUT_CELL_SOC + 1) * max(samples.shape[1] for _, samples, *_ in self._trials))
        for number, (index, samples, points, true_soc, soc, sigma, capacity_ah) in enumerate(self._trials):
            if (key := (id(self.rows[index].cell), capacity_ah)) not in setups:
                setups[key] = new_setup(self.rows[index].cell, "joint", capacity_ah, tuning=tuning)
                setups[key]["cutoff_v"] = np.inf  # SOC does not depend on the forecasts, so they are cut short
            channel, cells = new_channel(), new_cells(setups[key], 1)
            set_soc(cells, 0.5 if soc is None else soc, sigma or UNKNOWN_SOC_SIGMA)
            cells["no_initial_soc"] = soc is None
            channel["limits_until_s"] = np.inf
            out = results[: (at.OUT_CELL_SOC + 1) * samples.shape[1]].reshape(-1, samples.shape[1])
            compiled_kernel()(self._tables[index], setups[key], channel, steps, cells, samples, out)
            found[:, number] = 100 * (out[at.OUT_SOC, points] - true_soc), np.log(100 * out[at.OUT_SOC_SIGMA, points])
        return found

    def cost(self, errors: np.ndarray, without: str = "") -> tuple[float, np.ndarray]:
        """The cost of the rows that do not draw on one kind of cell, and its gradient by `errors`."""
        used = np.array([without not in row.kinds for row in self.rows])
        parts = np.array([row.part for row in self.rows])
        row_weight = used / np.array([np.sum(used & (parts == part)) for part in parts])
        by_rmse = np.array([WEIGHTS[part][0] for part in parts]) * row_weight[:, None]
        by_sigma = np.array([WEIGHTS[part][1] for part in parts]) * row_weight / len(SCENARIOS)
        by_shortfall = np.array([COVERAGE_WEIGHTS[part] for part in parts]) * row_weight

        error, sigma = errors[0], np.exp(np.clip(errors[1], -5, 5))
        rmse = np.sqrt(np.mean(error**2, axis=1) + 1e-6)
        ratio = np.minimum((error / (2 * sigma)) ** 2, 1e3)
        inside = 1 / (1 + ratio**4)  # a smooth stand-in for "inside two sigma"
        coverage = np.bincount(self._group, self._share * inside.mean(axis=1)).reshape(len(self.rows), -1)
        each = np.exp((WANTED_COVERAGE - coverage) / _SOFTNESS)
        shortfall = _SOFTNESS * np.log1p(each.sum(axis=1))  # and for that of a row's worst scenario
        row_rmse = np.bincount(self._group, self._share * rmse).reshape(len(self.rows), -1)
        excess = (row_rmse - self._ceilings) / _SOFTNESS
        by_excess = (np.array([CEILING_WEIGHTS[part] for part in parts]) * used)[:, None]
        of_rmse = self._share * (by_rmse + by_excess * expit(excess)).ravel()[self._group]
        of_sigma = self._share * by_sigma[self._group // len(SCENARIOS)]
        cost = np.sum(by_rmse * row_rmse + by_excess * _SOFTNESS * np.logaddexp(0, excess))
        cost += of_sigma @ sigma.mean(axis=1) + by_shortfall @ shortfall

        of_coverage = -(by_shortfall / (1 + each.sum(axis=1)))[:, None] * each
        of_ratio = (self._share * of_coverage.ravel()[self._group])[:, None] * -4 * ratio**3 * inside**2
        of_error = (of_rmse / rmse)[:, None] * error + of_ratio * error / (2 * sigma**2)
        return float(cost), np.array([of_error, of_sigma[:, None] * sigma - 2 * of_ratio * ratio]) / POINTS
