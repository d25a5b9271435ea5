"""The simulated battery: cells, load, sensors and faults."""

from bms_simulators.plant.settings import Setup
from bms_simulators.plant.simulation import Plant
from bms_simulators.plant.state import PlantState

__all__ = ["Plant", "PlantState", "Setup"]
