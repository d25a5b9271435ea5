"""A model sampled on a grid of temperature and SOC, which is all that the kernel and the simulator see of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from bms_daemon.cell.curves import SOC_GRID, Floats

MAX_RC_PAIRS = 4
ROOM_TEMPERATURE_C = 25.0

# The last axis of `Tables.values`. Pair j has its three at RC_OHM + PER_PAIR * j and so on.
OCV, R0, HYSTERESIS, ERROR, RC_OHM, TAU, SATURATION = range(7)
PER_PAIR = 3
CAPACITY = RC_OHM + PER_PAIR * MAX_RC_PAIRS


@dataclass(frozen=True)
class Circuit:
    """The parameters at some SOCs and temperatures. Those of the RC pairs have one more axis, the last."""

    ocv_v: Floats
    r0_ohm: Floats
    capacity_ah: Floats
    hysteresis_v: Floats
    error_v: Floats
    rc_ohm: Floats
    tau_s: Floats
    saturation_a: Floats  # 0 for a linear pair

    def settled_rc_v(self, current_a: ArrayLike) -> Floats:
        """The voltage that each pair tends to under this current."""
        current = np.asarray(current_a, dtype=np.float64)[..., None]
        linear = self.saturation_a == 0
        scale_a = np.where(linear, 1.0, self.saturation_a)
        return self.rc_ohm * np.where(linear, current, scale_a * np.arcsinh(current / scale_a))


@dataclass(frozen=True, eq=False)
class Tables:
    temperature_c: Floats
    values: Floats  # temperature by SOC by parameter
    rc_pairs: int

    @classmethod
    def stack(
        cls,
        temperature_c: Floats,
        *,
        ocv_v: Floats,
        r0_ohm: Floats,
        capacity_ah: Floats,
        hysteresis_v: Floats,
        error_v: Floats,
        pairs: Sequence[tuple[Floats, Floats, Floats]],
    ) -> Self:
        layers = [ocv_v, r0_ohm, hysteresis_v, error_v, *(part for pair in pairs for part in pair)]
        values = np.stack([*layers, *[0 * ocv_v] * (CAPACITY - len(layers)), capacity_ah], axis=-1)
        values.flags.writeable = temperature_c.flags.writeable = False
        return cls(temperature_c, values, len(pairs))

    @property
    def soc(self) -> Floats:
        return SOC_GRID

    def at(self, soc: ArrayLike, temperature_c: ArrayLike = ROOM_TEMPERATURE_C) -> Circuit:
        """Interpolate linearly. Outside the grid edge values hold, but the OCV continues along its slope in SOC."""
        layers, points, _ = self.values.shape
        position = np.asarray(soc, dtype=np.float64) * (points - 1)
        left = np.minimum(np.maximum(position, 0), points - 2).astype(np.intp)
        height = np.asarray(np.interp(np.asarray(temperature_c, dtype=np.float64), self.temperature_c, range(layers)))
        cold = height.astype(np.intp)
        warm, warmth = np.minimum(cold + 1, layers - 1), (height - cold)[..., None]
        below = self.values[cold, left] * (1 - warmth) + self.values[warm, left] * warmth
        rise = self.values[cold, left + 1] * (1 - warmth) + self.values[warm, left + 1] * warmth - below
        share = position - left
        held = below + rise * np.minimum(np.maximum(share, 0), 1)[..., None]
        end = RC_OHM + PER_PAIR * self.rc_pairs
        return Circuit(
            ocv_v=below[..., OCV] + rise[..., OCV] * share,
            r0_ohm=held[..., R0][()],
            capacity_ah=held[..., CAPACITY][()],
            hysteresis_v=held[..., HYSTERESIS][()],
            error_v=held[..., ERROR][()],
            rc_ohm=held[..., RC_OHM:end:PER_PAIR],
            tau_s=held[..., TAU:end:PER_PAIR],
            saturation_a=held[..., SATURATION:end:PER_PAIR],
        )


def likely_hysteresis(soc: float) -> float:
    """The share of full hysteresis to assume at a start: a cell gets full by charging, and empty by discharging."""
    return min(max(2 * soc - 1, -1.0), 1.0) ** 5
