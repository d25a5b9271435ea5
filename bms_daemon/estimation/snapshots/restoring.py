"""From a snapshot into the kernel's records: all of it, or what still has a meaning."""

from collections.abc import Collection, Sequence

import numpy as np

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.layout import Records
from bms_daemon.estimation.kernel_records import set_soc
from bms_daemon.estimation.snapshots.format import (
    CELL_FIELDS,
    CHANNEL_FIELDS,
    MEMBER_FIELDS,
    PAST_FIELDS,
    FilterState,
    Identity,
    Snapshot,
)

# Beyond these ratios the file describes another kind of cell, and not the same one better.
SAME_CELL_RATIOS = {"capacity_ah": 1.25, "full_v": 1.05}

# What belongs to the cell and its sensors, whatever model is laid over them.
_LASTING_STATES = ("soc", "current_offset_a", "inverse_soh", "voltage_offset_v")
_LASTING_MEMORY = ("no_initial_soc", "counted_soc", "soc_per_offset_a", "moved_soc")
_MAY_BE_UNKNOWN = (
    "voltage_v", "window_voltage_v", "innovation_v", "believed_innovation_v", "last_drop_v",
    "step_product", "step_voltage_square",
)  # fmt: skip
# What a cell keeps of its filters' states, as a mean and a variance.
_PUBLISHED = {
    at.CURRENT_OFFSET: ("current_offset_a", "offset_variance"),
    at.INVERSE_SOH: ("inverse_soh", "inverse_soh_variance"),
    at.RESISTANCE: ("resistance", "resistance_variance"),
}


def restore_into(channel: Records, cells: Records, saved: Snapshot, identity: Identity) -> bool:
    """Lay `saved` over fresh records. Returns whether it fitted whole; raises ValueError for another kind of cell.

    A name that the snapshot lacks keeps its fresh value, and one that this filter lacks is passed over.
    """
    _require_same_cell(saved, identity)
    _set_memory(channel, {name: [value] for name, value in saved.channel_memory.items()}, CHANNEL_FIELDS)
    set_soc(cells, saved.states["soc"], np.sqrt(saved.covariance["soc"]["soc"]))
    if saved.filter != identity.filter:
        _set_memory(cells, saved.cell_memory, ["no_initial_soc"])
        return False
    is_same = (saved.model, saved.capacity_ah) == (identity.model, identity.capacity_ah)
    if identity.filter == "joint":
        _set_bank(cells, saved, is_same, identity.capacity_ah / saved.capacity_ah)
    if not is_same:
        return False
    _set_states(cells["x"], cells["p"], at.CIRCUIT_NAMES, saved, at.CIRCUIT_NAMES)
    _set_memory(cells, saved.cell_memory, CELL_FIELDS)
    for name, state in PAST_FIELDS.items():
        cells["past"][:, state] = _known(saved.cell_memory.get(name), 0.0)
    members = at.MEMBER_NAMES if identity.filter == "joint" else ()
    return (
        (set(saved.states), set(saved.channel_memory)) == (set(at.CIRCUIT_NAMES), set(CHANNEL_FIELDS))
        and set(saved.cell_memory) == {*CELL_FIELDS, *PAST_FIELDS}
        and {name: set(each.states) for name, each in saved.bank.items()}
        == {name: set(at.STATE_NAMES) for name in members}
    )


def _set_bank(cells: Records, saved: Snapshot, is_same: bool, capacity_ratio: float) -> None:
    if not saved.bank.keys() >= set(at.MEMBER_NAMES):
        return
    _set_memory(cells, saved.cell_memory, _LASTING_MEMORY)
    prior_variance = cells["bank_p"][0, at.ROUGH, at.INVERSE_SOH, at.INVERSE_SOH].item()
    for member, name in enumerate(at.MEMBER_NAMES):
        x, p, state = cells["bank_x"][:, member], cells["bank_p"][:, member], saved.bank[name]
        _set_states(x, p, at.STATE_NAMES, state, at.STATE_NAMES if is_same else _LASTING_STATES)
        for field in MEMBER_FIELDS:
            cells[field][:, member] = _known(state.cell_memory.get(field), cells[field][:, member])
    # Keep the capacity in Ah as far as it was identified. As far as it was only the old file's, take the new one's.
    variance = cells["bank_p"][:, at.ROUGH, at.INVERSE_SOH, at.INVERSE_SOH]
    assumed = np.clip(variance / prior_variance, 0, 1) if prior_variance else np.ones(len(cells))
    cells["bank_x"][..., at.INVERSE_SOH] *= (capacity_ratio + assumed * (1.0 - capacity_ratio))[:, None]
    cells["counted_soc"] /= capacity_ratio
    cells["soc_per_offset_a"] /= capacity_ratio
    for index, (mean_name, variance_name) in _PUBLISHED.items():
        cells[mean_name] = (cells["weight"] * cells["bank_x"][..., index]).sum(axis=1)
        cells[variance_name] = cells["bank_p"][:, at.ROUGH, index, index]


def _require_same_cell(saved: Snapshot, identity: Identity) -> None:
    for key, most in {"cells": 1.0, **SAME_CELL_RATIOS}.items():
        was, now = getattr(saved, key), getattr(identity, key)
        if was is not None and max(was, now) > most * min(was, now):
            raise ValueError(f"the saved filter state has {key} {was:g}, but this one has {now:g}")


def _set_states(x: Floats, p: Floats, order: Sequence[str], saved: FilterState, names: Collection[str]) -> None:
    index = {name: order.index(name) for name in names if name in saved.states}
    for name, row in index.items():
        x[:, row] = saved.states[name]
        for other, values in saved.covariance[name].items():
            if other in index:
                p[:, row, index[other]] = p[:, index[other], row] = values


def _set_memory(records: Records, memory: dict[str, list[float | None]], names: Collection[str]) -> None:
    for name in memory.keys() & set(names):
        records[name] = _known(memory[name], np.nan if name in _MAY_BE_UNKNOWN else records[name])


def _known(values: list[float | None] | None, otherwise: Floats | float) -> Floats:
    numbers = np.array(values, np.float64)
    return np.where(np.isnan(numbers), otherwise, numbers)
