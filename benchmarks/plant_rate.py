"""How late a 96-cell plant steps at 1 kHz, beside an empty loop on the same pacer. They take turns."""

import statistics
import sys
import time

from benchmarks.harness import verdict
from bms_simulators.plant import Plant
from bms_simulators.plant.pacing import Pacer

CELLS = 96
PERIOD_S = 0.001
TURNS = 50
TURN_S = 0.2
MOST_RATIO = 1.5


def main() -> int:
    # The default load, and each cell with its own SOC, capacity, resistance, temperature and sensor noise.
    spreads = {"soc_spread": 0.05, "capacity_spread": 0.05, "resistance_spread": 0.1}
    plant = Plant("lg-hg2", {}, cells=CELLS, self_heating=True, **spreads)
    plant.set_tap_currents([0.1 * (cell % 2) for cell in range(CELLS)])
    empty, stepping, costs_s = Pacer(PERIOD_S), Pacer(PERIOD_S), []
    for _ in range(TURNS):
        for _ in empty.blocking_ticks(TURN_S):
            pass
        start_s = plant.time_s + PERIOD_S
        for time_s in stepping.blocking_ticks(TURN_S):
            began_s = time.perf_counter()
            plant.step(start_s + time_s - plant.time_s)
            costs_s.append(time.perf_counter() - began_s)
    print(f"an empty loop: {empty.lateness}")
    print(f"{CELLS} cells:      {stepping.lateness}")
    p99_s = statistics.quantiles(costs_s, n=100)[-1]
    print(
        f"a step with its sample takes {statistics.median(costs_s) * 1e6:.0f} us (median), {p99_s * 1e6:.0f} us (p99)"
    )
    ratio = stepping.lateness.p99_s / empty.lateness.p99_s
    return (
        0
        if verdict(f"p99 lateness {ratio:.2f} times the empty loop's, at most {MOST_RATIO:g}", ratio <= MOST_RATIO)
        else 1
    )


if __name__ == "__main__":
    sys.exit(main())
