"""Values of a parameter measured at scattered SOCs and temperatures."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bms_daemon.logs.log import Floats

SAME_SOC = 0.025
SAME_TEMPERATURE_C = 7.0

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Points:
    temperature_c: float
    soc: Floats
    values: Floats


Measured = Mapping[str, Sequence[Points]]
"""By the parameter's key in the cell file's model, such as `r0_ohm` or `rc[1].tau_s`; pairs count from 1."""


def clusters(values: Floats, width: float) -> Iterator[Indices]:
    """Indices of values that lie within `width` of each other, lowest first."""
    order = np.argsort(values, kind="stable")
    ordered, start = values[order], 0
    while start < len(order):
        end = int(np.searchsorted(ordered, ordered[start] + width, side="right"))
        yield order[start:end]
        start = end


def by_temperature(temperatures_c: Floats) -> list[tuple[float, Indices]]:
    return [
        (round(float(np.median(temperatures_c[layer])), 1), layer)
        for layer in clusters(temperatures_c, SAME_TEMPERATURE_C)
    ]
