"""What each part of `joint` buys: the benchmark set without it, each kind scored with settings chosen without it."""

import multiprocessing
import os
from pathlib import Path

import numpy as np

from benchmarks.accuracy import print_row, table
from bms_daemon.estimation import warm_up
from support import benchmark_set

NEVER = 1e12
# How each is taken out. Nothing is tuned again to make up for it.
PARTS: dict[str, dict[str, float]] = {
    "Nothing": {},
    "The sound filter, and rests": {"sound_share": 1},
    "Rests": {"rest_s": NEVER},
    "The worn and the foreign filter": {"doubt_odds": 1e-150, "largest_log_odds": NEVER, "forgetting_soc": NEVER},
    "Sharpening the weights": {"sharpness": 1},
    "Noise that follows the innovations": {"adaptive_noise": 0},
    "Student's t": {"freedom": 1e6},
    "Full charge and the cut-off": {"landmark_sigma": NEVER},
    "The cut-off alone": {"empty_share": NEVER},
    "The odds on a full start": {"full_odds": 0},
    "The current before the start": {"near_full_soc": NEVER},
    "Doubt of the first drop": {"first_drop_sigma": 0},
    "Voltage offset": {"voltage_offset_factor": 0},
    "Resistance on charge": {"charge_sigma": 0},
    "Error with the drop": {"resistance_swing_factor": 0},
    "Error beyond the fit's loads": {"uncovered_error": 0},
    "Error along SOC": {"ocv_shift": 0},
    "The curve's bend": {"bend_weight": 0},
}


def figures(part: str) -> list[str]:
    data = Path(os.environ["BMS_TEST_DATA"])
    fitted, sheets = (list(table(data, is_fitted, **PARTS[part]).values()) for is_fitted in (True, False))
    others = np.mean([[row[name] for name in benchmark_set.SCENARIOS[1:]] for row in fitted])
    mixed, sheet_mixed = (np.mean([row["mixed"] for row in rows]) for rows in (fitted, sheets))
    return [f"{value:.2f}" for value in (mixed, others, min(row["coverage"] for row in fitted), sheet_mixed)]


def main() -> None:
    if not os.environ.get("BMS_TEST_DATA"):
        print("Skipped: set BMS_TEST_DATA to the folder of measured logs.")
        return
    warm_up()
    table(Path(os.environ["BMS_TEST_DATA"]), True, "coulomb")  # reads and fits all: polars hangs in a forked worker
    print_row("Without", ["mixed", "the other six", "least coverage", "mixed, from a datasheet"])
    with multiprocessing.get_context("fork").Pool() as pool:
        for part, row in zip(PARTS, pool.imap(figures, PARTS), strict=True):
            print_row(part, row)


if __name__ == "__main__":
    main()
