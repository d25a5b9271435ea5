"""The load that a plant runs by itself until a client takes control."""

import itertools
import math
import random
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from bms_drivers import InputError
from bms_simulators.plant.settings import MIN_STEP_S, LoadSettings, PlantSettings, Setup

Segment = tuple[float, float]  # duration in seconds, current in amperes

LOW_SOC = 0.2
HIGH_SOC = 0.85
RECHARGE_C_RATE = 0.5


def load_segments(
    settings: LoadSettings, capacity_ah: float, soc: Callable[[], float], chance: random.Random
) -> Iterator[Segment]:
    """An endless run of constant currents. A file is read at once."""
    listed = _listed_segments(settings, capacity_ah)
    segments: Iterator[Segment]
    if listed is None:
        c_rates = _pattern(settings.pattern or "dynamic", soc, chance)
        segments = ((duration_s, c_rate * capacity_ah) for duration_s, c_rate in c_rates)
    else:
        segments = itertools.cycle(listed) if settings.repeat else itertools.chain(listed, [(math.inf, 0.0)])
    scaled = ((duration_s, current_a * settings.scale) for duration_s, current_a in segments)
    return itertools.chain([(settings.at_s, 0.0)], scaled)


def is_pattern(settings: LoadSettings) -> bool:
    return all(key is None for key in (settings.current_a, settings.c_rate, settings.steps, settings.file))


def _listed_segments(settings: LoadSettings, capacity_ah: float) -> list[Segment] | None:
    def amperes(current_a: float | None, c_rate: float | None) -> float:
        return (current_a or 0.0) + (c_rate or 0.0) * capacity_ah

    if settings.steps:
        return [(step.duration_s, amperes(step.current_a, step.c_rate)) for step in settings.steps]
    if settings.file:
        return _read_segments(settings.file)
    return None if is_pattern(settings) else [(math.inf, amperes(settings.current_a, settings.c_rate))]


def _read_segments(path: Path) -> list[Segment]:
    from bms_daemon.logs import read_current_profile  # polars is slow to import

    time_s, current_a = read_current_profile(path)
    if time_s[-1] - time_s[0] < MIN_STEP_S:
        raise InputError(f"{path}: spans no time. A load needs at least two rows, at different times.")
    rows = zip((time_s[1:] - time_s[:-1]).tolist(), current_a[1:].tolist(), strict=True)
    return [(duration_s, row_a) for duration_s, row_a in rows if duration_s > 0]


def _pattern(name: str, soc: Callable[[], float], chance: random.Random) -> Iterator[Segment]:
    """Random pulses of up to 1C, as C-rates. A pattern that has only one direction rests where it would turn round."""
    while True:
        while name != "charge" and soc() > LOW_SOC:
            least_c_rate = 0.2 if name == "discharge" else -0.4
            yield chance.randint(2, 8), chance.uniform(0.3, 1.0)
            yield chance.randint(1, 6), chance.uniform(least_c_rate, 0.6)
            if chance.random() < 0.3:
                yield chance.randint(2, 10), 0.0
        while name != "discharge" and soc() < HIGH_SOC:
            yield chance.randint(5, 30), -RECHARGE_C_RATE * chance.uniform(0.6, 1.0)
        yield 60, 0.0


def one_way_setup(directions: Collection[str]) -> Setup:
    """Defaults for the plant behind an instrument that can show only these of `charge` and `discharge`."""
    if "discharge" not in directions:
        return Setup(plant=PlantSettings(initial_soc=LOW_SOC), load=LoadSettings(pattern="charge"))
    return Setup() if "charge" in directions else Setup(load=LoadSettings(pattern="discharge"))
