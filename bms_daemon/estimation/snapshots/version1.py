"""Snapshots of version 1, which are bare doubles in base64. The order below is that format's, and never changes."""

import base64
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

_CHANNEL = (
    "started", "time_s", "current_a", "temperature_c", "unobserved", "mean_current_a", "mean_weight",
    "current_activity", "current_offset_a", "quiet_until_s", "voltage_v", "step_product", "step_current_square",
    "step_voltage_square", "step_count", "window_as", "window_voltage_v", "window_current_a", "contrary_windows",
    "sign_wrong",
)  # fmt: skip
_STATES = (
    "soc", "rc1_v", "rc2_v", "rc3_v", "rc4_v", "hysteresis_v", "current_offset_a", "inverse_soh", "resistance_factor",
    "polarisation_factor", "resistance_swing", "voltage_offset_v", "fast_error", "slow_error",
)  # fmt: skip
_CELL = (
    "uninitialised", "no_initial_soc", "watch_s", "first_soc", "first_variance", "first_current_a", "trial_s",
    "corrected", "gated_variance", "innovation_scale", "misfit_s", "since_symmetrised_s", "mean_square_v", "voltage_v",
    "innovation_v", "innovation_variance", "r0_ohm", "soc_shift", "variance_factor", "offset_shift_a",
    "inverse_soh_shift",
)  # fmt: skip
_PADDED = 24  # the length of both _CHANNEL and _CELL as stored
_PER_CELL = len(_STATES) + len(_STATES) * (len(_STATES) + 1) // 2 + _PADDED


def migrate(old: Mapping[str, Any]) -> dict[str, Any]:
    """The same snapshot in version 2. Each cell is its states, the lower half of their covariance, and `_CELL`."""
    try:
        numbers = np.frombuffer(base64.b64decode(old["state"], validate=True), "<f8")
        quantities = iter(numbers[_PADDED:].reshape(old["cells"], _PER_CELL).T.tolist())
    except (KeyError, TypeError, ValueError):
        raise ValueError("the saved filter state is damaged: its numbers cannot be read") from None
    return {key: old.get(key) for key in ("model", "filter", "cells", "capacity_ah")} | {
        "version": 2,
        "states": {name: next(quantities) for name in _STATES},
        "covariance": {
            name: {other: next(quantities) for other in _STATES[: row + 1]} for row, name in enumerate(_STATES)
        },
        "cell_memory": {name: list(map(_or_null, next(quantities))) for name in _CELL},
        "channel_memory": dict(zip(_CHANNEL, map(_or_null, numbers[:_PADDED].tolist()), strict=False)),
    }


def _or_null(value: float) -> float | None:
    return value if math.isfinite(value) else None
