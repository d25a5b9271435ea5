"""The shipped scenarios, made to fit the user's cell, number of cells and thresholds."""

from collections.abc import Callable

from bms_simulators.qualification.device_file import DeviceFile
from bms_simulators.qualification.suite import protection, soc
from bms_simulators.qualification.suite.loads import START_S, Loads, Runs
from bms_simulators.scenarios.scenario import Scenario, parse_scenario

__all__ = ["START_S", "SUITE", "needless", "shipped_runs"]

_SCENARIOS: dict[str, Callable[[Loads], Runs]] = {
    make.__name__: make
    for make in (
        soc.wrong_start,
        soc.sensor_offset,
        soc.cold,
        soc.aged_cell,
        soc.weak_cell,
        soc.full_cycle,
        soc.balancing,
        protection.over_voltage,
        protection.under_voltage,
        protection.overheating,
        protection.open_sense_lead,
    )
}
SUITE = tuple(_SCENARIOS)


def needless(name: str, device: DeviceFile) -> str | None:
    """Why this scenario does not apply to the device."""
    return "a single cell needs none" if name == soc.balancing.__name__ and device.cells == 1 else None


def shipped_runs(name: str, device: DeviceFile, notes: list[str] | None = None) -> dict[str, Scenario]:
    """By label. Each run has a new battery and a device that starts afresh, since a cut-off may latch.

    What the runs leave out is added to `notes`.
    """
    make, loads = _SCENARIOS[name], Loads(device)
    runs = make(loads)
    if notes is not None:
        notes += loads.notes
    return {
        label: parse_scenario({"description": make.__doc__ or ""} | tables, name, device.folder)
        for label, tables in runs.items()
    }
