"""The simulated battery: cells, load, sensors and faults."""

from bms_simulators.plant.settings import Setup
from bms_simulators.plant.simulation import Plant, PlantState

__all__ = ["Plant", "PlantState", "Setup"]
