"""The shipped scenarios, made to fit the user's cell, number of cells and thresholds."""

from collections.abc import Callable

from bms_simulators.qualification.device_file import DeviceFile
from bms_simulators.qualification.suite import protection, soc
from bms_simulators.qualification.suite.loads import START_S, Loads, Runs
from bms_simulators.scenarios.scenario import Scenario, parse_scenario

__all__ = ["START_S", "SUITE", "shipped_runs"]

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


def shipped_runs(name: str, device: DeviceFile) -> dict[str, Scenario]:
    """By label. Each run has a new battery and a device that starts afresh, since a cut-off may latch."""
    make = _SCENARIOS[name]
    return {
        label: parse_scenario({"description": make.__doc__ or ""} | tables, name, device.folder)
        for label, tables in make(Loads(device)).items()
    }
