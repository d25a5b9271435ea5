"""`tune_cell`: a seeded evolutionary search of the filters' P0, Q and R, in log space, on disturbed logs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from pydantic import BaseModel
from scipy.optimize import Bounds, differential_evolution

from bms_daemon.cell import Cell
from bms_daemon.cell.curves import Floats
from bms_daemon.core.errors import InputError
from bms_daemon.core.progress import Progress, part_of, silent
from bms_daemon.identification.reference.cell_reference import reference_for_cell
from bms_daemon.identification.reference.soc_reference import SocTrack
from bms_daemon.identification.scenarios import SCENARIOS, averaged, loaded_part, rows_of, score
from bms_daemon.logs.log import Log

# What is searched for each filter, and by what factor it may move either way.
_PLAIN = {"initial_rc_sigma_v": 10.0, "soc_noise": 30.0, "rc_error": 10.0, "voltage_error": 10.0}
_IN_VOLTS = {"rc_error": "rc_noise_v", "voltage_error": "voltage_sigma_v"}  # searched instead, where a file sets them
SEARCHED = {
    "joint": dict.fromkeys(
        (
            "current_offset_sigma",
            "capacity_sigma",
            "voltage_offset_sigma",
            "resistance_sigma",
            "resistance_swing",
            "slow_error",
            "slow_error_soc",
            "white_error",
        ),
        3.0,
    ),
    "aekf": _PLAIN | {"noise_ceiling": 10.0},
    "ekf": _PLAIN,
}
DEFAULT_GENERATIONS = 12
CANDIDATES_A_SETTING = 3
SEARCHED_ROWS = 25_000
LONGEST_PERIOD_S = 4.0
HONEST_SHARE = 0.9  # of errors inside two sigma; a setting pays for falling short of it
MOVING_COST = 0.02  # for moving every setting to its bound: what the logs do not decide stays where it was


@dataclass(frozen=True)
class Tuning:
    cell: Cell
    before: dict[str, dict[str, float]]  # mean SOC RMSE, by filter and scenario
    after: dict[str, dict[str, float]]
    notes: list[str]
    warnings: list[str]


def tune_cell(
    cell: Cell,
    logs: Sequence[Log],
    filters: Sequence[str] = tuple(SEARCHED),
    seed: int = 0,
    generations: int = DEFAULT_GENERATIONS,
    progress: Progress = silent,
) -> Tuning:
    """Return the cell with better settings for these filters. A filter that cannot be bettered keeps its own."""
    if unknown := [name for name in filters if name not in SEARCHED]:
        raise InputError(f"the filter {unknown[0]!r} has no noise to tune. Give any of {', '.join(SEARCHED)}.")
    reference = reference_for_cell(cell, logs)
    whole = [loaded_part(track, cell.capacity_ah) for track in reference.tracks if np.isfinite(track.voltage_v).any()]
    searched, judged = _few_rows(whole), [averaged(track, 1.0) for track in whole]
    notes, before, after = list(reference.notes), {}, {}
    filters = list(dict.fromkeys(filters))
    shares = np.cumsum([0, *(len(SEARCHED[name]) ** 2 for name in filters)])
    for index, name in enumerate(filters):
        stage = part_of(progress, shares[index] / shares[-1], shares[index + 1] / shares[-1])
        tuned = _search(cell, name, searched, seed, generations, stage)
        old, new = _scores(cell, name, judged), _scores(tuned, name, judged)
        if _cost(new) < _cost(old):
            cell = tuned
        else:
            new = old
            notes.append(f"{name}: no better settings were found, so it keeps its own.")
        before[name], after[name] = (dict(zip(SCENARIOS, each[:, 0].tolist(), strict=True)) for each in (old, new))
    return Tuning(cell, before, after, notes, reference.warnings)


def _few_rows(tracks: Sequence[SocTrack]) -> list[SocTrack]:
    """Average over longer periods, then leave out logs, then cut the last one short, until a trial is quick."""
    rows = sum(len(averaged(track, 1.0).soc) for track in tracks)
    thinned = [averaged(track, min(max(rows // SEARCHED_ROWS, 1), LONGEST_PERIOD_S)) for track in tracks]
    thinned.sort(key=lambda track: float(track.temperature_c.mean()))
    count = math.ceil(len(thinned) * min(SEARCHED_ROWS / sum(len(track.soc) for track in thinned), 1))
    kept = [thinned[int((index + 0.5) * len(thinned) / count)] for index in range(count)]
    return [rows_of(track, slice(2 * SEARCHED_ROWS // count)) for track in kept]


def _scores(cell: Cell, name: str, tracks: Sequence[SocTrack]) -> Floats:
    """Scenarios by the fields of `Score`, each the mean over the tracks."""
    each = [[score(cell, name, track, scenario) for scenario in SCENARIOS.values()] for track in tracks]
    return np.asarray(np.nanmean(each, axis=0))


def _cost(scores: Floats) -> float:
    rmse, _, inside = scores.mean(axis=0)
    return float(rmse * (1 + max(HONEST_SHARE - inside, 0.0)))


def _search(cell: Cell, name: str, tracks: Sequence[SocTrack], seed: int, generations: int, progress: Progress) -> Cell:
    own = getattr(cell.filters, name).model_dump(exclude_none=True)
    start = {"initial_rc_sigma_v": float(cell.tables.at(0.5).error_v)} | own
    reach = {_IN_VOLTS[key] if _IN_VOLTS.get(key) in own else key: factor for key, factor in SEARCHED[name].items()}
    trials, budget = 0, (generations + 1) * CANDIDATES_A_SETTING * len(reach)

    def moved(point: Floats) -> Cell:
        changes = {key: float(f"{start[key] * reach[key] ** step:.3g}") for key, step in zip(reach, point, strict=True)}
        kind = type(getattr(cell.filters, name))
        settings = kind.model_validate(own | {key: _allowed(kind, key, value) for key, value in changes.items()})
        return cell.model_copy(update={"filters": cell.filters.model_copy(update={name: settings})})

    def cost(point: Floats) -> float:
        nonlocal trials
        trials += 1
        progress(f"Tuning {name}", min(trials / budget, 1.0))
        return _cost(_scores(moved(point), name, tracks)) * (1 + MOVING_COST * float(np.mean(point**2)))

    best = differential_evolution(
        cost,
        Bounds(-np.ones(len(reach)), np.ones(len(reach))),
        x0=np.zeros(len(reach)),
        popsize=CANDIDATES_A_SETTING,
        maxiter=generations,
        tol=0,
        polish=False,
        rng=seed,
    )
    return moved(best.x)


def _allowed(kind: type[BaseModel], key: str, value: float) -> float:
    """The nearest value that a cell file may hold."""
    rule = _rules(kind)[key]
    rule = rule.get("anyOf", [rule])[0]
    return float(min(max(value, rule["minimum"]), rule["maximum"]))


@cache
def _rules(kind: type[BaseModel]) -> Any:
    return kind.model_json_schema()["properties"]
