"""A Levenberg-Marquardt search in the logs of the tuned numbers.

Each trial's errors are near enough linear in them, so one set of finite differences serves for several steps. That
takes a few hundred trials where an evolutionary search takes thousands.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from benchmarks.tuning.objective import Objective
from bms_daemon.estimation.tuning import Tuning

DIFFERENCE = 0.15
LARGEST_SLOPE = 15.0  # a trial that flips from one estimate to another has none
PULL = 0.02  # towards the start, so that what the logs do not decide stays a round number
FIRST_DAMPING = 0.1

Errors = Callable[[Iterable[Tuning]], Sequence[np.ndarray]]


class Search(NamedTuple):
    without: str  # the kind of cell that it may not see
    point: np.ndarray
    errors: np.ndarray
    damping: float = FIRST_DAMPING


def tuning_at(start: Tuning, point: np.ndarray) -> Tuning:
    return Tuning(*(float(f"{value:.3g}") for value in np.array(start) * np.exp(point)))


def slopes(errors_of: Errors, start: Tuning, search: Search, sign: int) -> np.ndarray:
    """Of every error, by each number."""
    steps = sign * DIFFERENCE * np.eye(len(start))
    moved = np.array(errors_of(tuning_at(start, search.point + step) for step in steps), np.float32)
    return np.clip((moved - search.errors) / (sign * DIFFERENCE), -LARGEST_SLOPE, LARGEST_SLOPE).astype(np.float32)


def stepped(
    objective: Objective, errors_of: Errors, start: Tuning, searches: Sequence[Search], jacobian: np.ndarray
) -> list[Search]:
    """Each search after one step, which is kept only if the filter itself bears it out."""
    flat = jacobian.reshape(len(start), -1)

    def total(search: Search, point: np.ndarray, errors: np.ndarray) -> float:
        return objective.cost(errors, search.without)[0] + PULL * point @ point

    def proposal(search: Search) -> np.ndarray:
        def foreseen(step: np.ndarray) -> tuple[float, np.ndarray]:
            errors = search.errors + (step.astype(np.float32) @ flat).reshape(search.errors.shape)
            cost, gradient = objective.cost(errors, search.without)
            point = search.point + step
            cost += PULL * point @ point + search.damping * step @ step
            return cost, flat @ gradient.ravel().astype(np.float32) + 2 * (PULL * point + search.damping * step)

        found = minimize(foreseen, 0 * search.point, jac=True, bounds=[(-1, 1)] * len(start), options={"maxiter": 25})
        return search.point + found.x

    points = [proposal(search) for search in searches]
    return [
        Search(search.without, point, errors, 0.7 * search.damping)
        if total(search, point, errors) < total(search, search.point, search.errors)
        else search._replace(damping=4 * search.damping)
        for search, point, errors in zip(
            searches, points, errors_of(tuning_at(start, point) for point in points), strict=True
        )
    ]
