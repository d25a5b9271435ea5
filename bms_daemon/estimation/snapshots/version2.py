"""Snapshots of version 2, in which `joint` was a trusting and a cautious filter, each with the circuit in its state."""

from typing import Any

import numpy as np

from bms_daemon.cell.curves import Floats

_CIRCUIT = ("soc", "rc1_v", "rc2_v", "rc3_v", "rc4_v", "hysteresis_v")
_MEMBERS = ("sound", "rough", "worn", "foreign")
# The states that have kept their meaning, each with what was added to its mean and what multiplied its variance.
_KEPT = {
    "soc": ("soc_shift", "variance_factor"),
    "current_offset_a": ("offset_shift_a", ""),
    "inverse_soh": ("inverse_soh_shift", "inverse_soh_variance_factor"),
    "voltage_offset_v": ("", ""),
    "resistance_factor": ("", ""),
}
_KEPT_MEMORY = (
    "uninitialised",
    "no_initial_soc",
    "voltage_v",
    "innovation_v",
    "innovation_variance",
    "misfit_s",
    "r0_ohm",
)


def migrate(old: dict[str, Any]) -> dict[str, Any]:
    """The same snapshot, already checked, in version 3. Each new filter starts from what the old two published."""
    new: dict[str, Any] = {
        key: old[key] for key in ("model", "filter", "cells", "capacity_ah", "full_v", "channel_memory")
    } | {
        "version": 3,
        "states": {name: values for name, values in old["states"].items() if name in _CIRCUIT},
        "covariance": {name: row for name, row in old["covariance"].items() if name in _CIRCUIT},
        "cell_memory": {name: values for name, values in old["cell_memory"].items() if name in _KEPT_MEMORY},
    }
    if old["filter"] != "joint":
        return new
    published = {name: _published(old, name) for name in _KEPT if name in old["states"]}
    # The correlations are the trusting filter's, and the sigmas those that were published.
    scales = {
        name: np.sqrt(variance / np.maximum(old["covariance"][name][name], 1e-300))
        for name, (_, variance) in published.items()
    }
    member: dict[str, Any] = {
        "states": {name: mean.tolist() for name, (mean, _) in published.items()},
        "covariance": {
            name: {
                other: (scales[name] * scales[other] * values).tolist()
                for other, values in old["covariance"][name].items()
                if other in published
            }
            | {name: variance.tolist()}
            for name, (_, variance) in published.items()
        },
        "cell_memory": {},
    }
    new["states"]["soc"] = member["states"]["soc"]
    new["covariance"] = {name: {name: [0.0] * old["cells"]} for name in new["states"]}
    new["covariance"]["soc"] = {"soc": published["soc"][1].tolist()}
    return new | {"bank": dict.fromkeys(_MEMBERS, member)}


def _published(old: dict[str, Any], name: str) -> tuple[Floats, Floats]:
    """A state's mean and variance over the two filters."""
    shift, factor = _KEPT[name]
    filters = [old, old["cautious"] if old["cautious"] and name in old["cautious"]["states"] else old]
    caution = np.clip(_memory(old, "caution", 0.0), 0, 1)
    weights = np.array([1 - caution, caution])
    means = np.array([each["states"][name] + _memory(each, shift, 0.0) for each in filters])
    variances = np.abs([each["covariance"][name][name] * _memory(each, factor, 1.0) for each in filters])
    if name == "soc":
        variances = np.maximum(variances, [_memory(each, "least_soc_sigma", 0.0) ** 2 for each in filters])
    mean = (weights * means).sum(axis=0)
    return mean, (weights * (variances + (means - mean) ** 2)).sum(axis=0)


def _memory(state: dict[str, Any], name: str, default: float) -> Floats:
    values = state["cell_memory"].get(name) or [None] * len(state["states"]["soc"])
    return np.array([default if value is None else value for value in values])
