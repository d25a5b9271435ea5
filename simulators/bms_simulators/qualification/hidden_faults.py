"""Which of a scenario's faults a BMS on a cell emulator cannot be shown. Its taps carry true voltages, and no more."""

from bms_simulators.plant import Setup
from bms_simulators.plant.faults import Fault, OpenSenseLead, Overheating, ReversedPolarity, SensorError, SensorStuck


def hidden_from_device(setup: Setup, has_front_end: bool) -> str | None:
    """A reason why the scenario cannot be judged. The device would pass or fail it without ever having met it."""
    errors = {key for key, value in setup.sensors if value != (1 if key.endswith("gain") else 0)}
    spoilt = {key.partition("_")[0]: f"sensors.{key}" for key in errors if "offset" in key or "gain" in key}
    spoilt |= {quantity: fault.kind for fault in setup.faults for quantity in _seen_in(fault)}
    if "voltage" in spoilt:
        return f"a cell emulator gives true voltages, and cannot show {spoilt['voltage']}"
    if spoilt and not has_front_end:
        quantity = min(spoilt)
        return f"a cell emulator gives no {quantity}, so {spoilt[quantity]} needs a [front_end] that does"
    return None


def _seen_in(fault: Fault) -> list[str]:
    match fault:
        case SensorError():
            sizes = {"current": fault.current_a, "voltage": fault.voltage_v, "temperature": fault.temperature_c}
            return [quantity for quantity, size in sizes.items() if size]
        case SensorStuck(sensor="all") | OpenSenseLead():
            return ["voltage"]
        case SensorStuck() | ReversedPolarity():
            return [fault.sensor]
        case Overheating():
            return ["temperature"]
    return []
