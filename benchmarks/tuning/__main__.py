"""Tunes `joint` on the measured logs in BMS_TEST_DATA, and again without each kind of cell in turn.

Prints the numbers for `bms_daemon/estimation/tuning.py`, and writes the others to `held_out.json`, with which
`benchmarks/accuracy.py` scores each kind. Every search begins at START.
"""

import json
import multiprocessing
import os
import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from benchmarks.tuning.objective import Objective
from benchmarks.tuning.population import benchmark_rows, other_rows, thinned
from benchmarks.tuning.search import FIRST_DAMPING, Search, slopes, stepped, tuning_at
from bms_daemon.estimation import warm_up
from bms_daemon.estimation.tuning import Tuning
from support.benchmark_set import ENTRIES, HELD_OUT, fitted_cell

ROUNDS, STEPS_A_ROUND = 4, 2
START = Tuning(
    voltage_offset_factor=0.5, resistance_swing_factor=0.3, white_error_factor=4, slow_error_soc_factor=2.5,
    sound_odds_factor=2, sound_share=0.08, worn_doubt=0.07, doubt_odds=0.05, sharpness=4, largest_log_odds=15,
    forgetting_soc=3, doubted_ocv=0.035, doubted_level=0.005, doubted_shift=0.05, doubted_resistance=1,
    doubted_capacity=0.12, ocv_shift=0.015, charge_sigma=0.3, uncovered_error=0.4, mirrored_share=0.3,
    load_error_soc=0.3, load_error_s=1500, settling_s=120, adaptive_noise=15, freedom=3, bend_weight=0.6,
    offset_drift_soc=100, past_c_rate=0.1, usual_share=0.5, near_full_soc=0.1, first_drop_sigma=0.6, full_odds=3,
    full_error_share=0.2, rest_c_rate=0.08, rest_s=30, full_c_rate=0.5, empty_share=0.3, landmark_sigma=0.002,
    landmark_band=0.004,
)  # fmt: skip

_objective: Objective  # the workers inherit it


def _errors(tuning: Tuning) -> np.ndarray:
    return _objective.errors(tuning)


def main() -> None:
    global _objective
    if not os.environ.get("BMS_TEST_DATA"):
        sys.exit("Set BMS_TEST_DATA to the folder of measured logs.")
    data = Path(os.environ["BMS_TEST_DATA"])
    fitted = {name: fitted_cell(data, name) for name in ENTRIES}
    _objective = Objective([thinned(row) for row in (*benchmark_rows(data, fitted), *other_rows(data, fitted))])
    warm_up()
    first = _errors(START)
    kinds = ["", *dict.fromkeys(entry.folder for entry in ENTRIES.values())]
    searches = [Search(kind, np.zeros(len(START)), first) for kind in kinds]
    with multiprocessing.get_context("fork").Pool() as pool:

        def errors_of(tunings: Iterable[Tuning]) -> list[np.ndarray]:
            return pool.map(_errors, list(tunings), 1)

        for number in range(ROUNDS):
            # The searches lie close together, so they share the slopes. None reads those of the kind that it lacks.
            jacobian = slopes(errors_of, START, searches[0], (-1) ** number)
            searches = [each._replace(damping=min(each.damping, 4 * FIRST_DAMPING)) for each in searches]
            for _ in range(STEPS_A_ROUND):
                searches = stepped(_objective, errors_of, START, searches, jacobian)
            print(f"Round {number + 1}: cost {_objective.cost(searches[0].errors)[0]:.3f}", flush=True)
    tuned, *others = (tuning_at(START, search.point) for search in searches)
    lines = [f'"{kind}": {json.dumps(tuning._asdict())}' for kind, tuning in zip(kinds[1:], others, strict=True)]
    HELD_OUT.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, value in tuned._asdict().items():
        print(f"{name} = {value}")


if __name__ == "__main__":
    main()
