"""From a snapshot into the kernel's records: all of it, or what still has a meaning."""

from collections.abc import Collection

import numpy as np

from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.layout import Records
from bms_daemon.estimation.snapshots.format import CELL_FIELDS, CHANNEL_FIELDS, FilterState, Identity, Snapshot

# Beyond these ratios the file describes another kind of cell, and not the same one better.
SAME_CELL_RATIOS = {"capacity_ah": 1.25, "full_v": 1.05}

# What belongs to the cell and its sensors, whatever model is laid over them.
_LASTING_STATES = ("soc", "current_offset_a", "inverse_soh", "voltage_offset_v")
_LASTING_MEMORY = (
    "no_initial_soc", "soc_shift", "variance_factor", "offset_shift_a", "inverse_soh_shift",
    "inverse_soh_variance_factor", "caution", "distrust_soc", "least_soc_sigma",
)  # fmt: skip
_MAY_BE_UNKNOWN = ("voltage_v", "window_voltage_v", "innovation_v", "step_product", "step_voltage_square")


def restore_into(channel: Records, cells: Records, saved: Snapshot, identity: Identity) -> bool:
    """Lay `saved` over fresh records. Returns whether it fitted whole; raises ValueError for another kind of cell.

    A name that the snapshot lacks keeps its fresh value, and one that this filter lacks is passed over.
    """
    _require_same_cell(saved, identity)
    _set_memory(channel, {name: [value] for name, value in saved.channel_memory.items()}, CHANNEL_FIELDS)
    is_same = (saved.model, saved.filter, saved.capacity_ah) == (identity.model, identity.filter, identity.capacity_ah)
    if saved.filter != identity.filter:
        _set_published_soc(cells, saved)
        return False
    # From a snapshot of one filter, the cautious one takes what outlasts a model.
    for row, state in zip(cells, (saved, saved.cautious), strict=False):
        if is_same and state:
            _set_states(row, state, at.STATE_NAMES)
            _set_memory(row, state.cell_memory, CELL_FIELDS)
        else:
            _carry_over(row, state or saved, identity.capacity_ah / saved.capacity_ah)
    names = (set(saved.states), set(saved.cell_memory), set(saved.channel_memory))
    return is_same and names == (set(at.STATE_NAMES), set(CELL_FIELDS), set(CHANNEL_FIELDS))


def _carry_over(cells: Records, saved: FilterState, capacity_ratio: float) -> None:
    prior_variance = float(cells["p"][0, at.INVERSE_SOH, at.INVERSE_SOH])
    _set_memory(cells, saved.cell_memory, _LASTING_MEMORY)
    _set_states(cells, saved, _LASTING_STATES)
    _rebase_capacity(cells, capacity_ratio, prior_variance)


def _require_same_cell(saved: Snapshot, identity: Identity) -> None:
    for key, most in {"cells": 1.0, **SAME_CELL_RATIOS}.items():
        was, now = getattr(saved, key), getattr(identity, key)
        if was is not None and max(was, now) > most * min(was, now):
            raise ValueError(f"the saved filter state has {key} {was:g}, but this one has {now:g}")


def _set_states(cells: Records, saved: FilterState, names: Collection[str]) -> None:
    index = {name: at.STATE_NAMES.index(name) for name in names if name in saved.states}
    for name, row in index.items():
        cells["x"][:, row] = saved.states[name]
        for other, values in saved.covariance[name].items():
            if other in index:
                cells["p"][:, row, index[other]] = cells["p"][:, index[other], row] = values


def _set_memory(records: Records, memory: dict[str, list[float | None]], names: Collection[str]) -> None:
    for name in memory.keys() & set(names):
        values = np.array(memory[name], np.float64)
        records[name] = values if name in _MAY_BE_UNKNOWN else np.where(np.isnan(values), records[name], values)


def _rebase_capacity(cells: Records, ratio: float, prior_variance: float) -> None:
    """Keep the capacity in Ah as far as it was identified. As far as it was only the old file's, take the new one's."""
    assumed = np.clip(cells["p"][:, at.INVERSE_SOH, at.INVERSE_SOH] / prior_variance, 0, 1) if prior_variance else 1.0
    cells["x"][:, at.INVERSE_SOH] *= ratio + assumed * (1.0 - ratio)


def _set_published_soc(cells: Records, saved: Snapshot) -> None:
    """Make the SOC and sigma that another filter published this one's own."""
    scratch = np.zeros((2, saved.cells), at.CELL)
    scratch["variance_factor"] = 1.0
    for row, state in zip(scratch, (saved, saved.cautious or saved), strict=True):
        _set_states(row, state, ["soc"])
        _set_memory(row, state.cell_memory, _LASTING_MEMORY)
    caution = scratch["caution"][at.TRUSTING]
    weights, each = np.array([1 - caution, caution]), scratch["x"][..., at.SOC] + scratch["soc_shift"]
    cells["x"][..., at.SOC] = soc = (weights * each).sum(axis=0)
    variances = scratch["p"][..., at.SOC, at.SOC] * scratch["variance_factor"]
    squares = np.maximum(variances, scratch["least_soc_sigma"] ** 2) + (each - soc) ** 2
    cells["p"][..., at.SOC, at.SOC] = (weights * squares).sum(axis=0)
    cells["no_initial_soc"] = scratch["no_initial_soc"][at.TRUSTING]
