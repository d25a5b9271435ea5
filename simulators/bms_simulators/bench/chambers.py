"""Swaps each chamber of a config for an emulator, which holds the plants of its channels."""

from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack

from bms_daemon.rig.config import RigConfig
from bms_drivers import Reading
from bms_drivers.settings import DeviceSettings
from bms_simulators.emulators import EmulatedDevice, serve_bus
from bms_simulators.emulators.chambers import CHAMBERS
from bms_simulators.emulators.memory_port import Switchboard
from bms_simulators.plant import Plant

ANY_OTHER_CHAMBER = "watlow-f4t"
KEPT_KEYS = ("min_c", "max_c", "timeout_s")


class _Shelf:
    """To a chamber's emulator, terminals that nothing is wired to."""

    cells = 1
    output_on = False

    def __init__(self, plants: Sequence[Plant]) -> None:
        self._plants = plants

    def set_ambient_c(self, ambient_c: float) -> None:
        for plant in self._plants:
            plant.set_ambient_c(ambient_c)

    def measure(self) -> Reading:
        return Reading()

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        pass

    def set_output(self, on: bool) -> None:
        pass

    def set_fets(self, charge: bool, discharge: bool) -> None:
        pass


async def emulate_chambers(
    config: RigConfig, plants: Mapping[str, Plant], stack: AsyncExitStack, switchboard: Switchboard | None
) -> RigConfig:
    chambers = {}
    for name, settings in config.chambers.items():
        inside = [plants[each] for each, channel in config.channels.items() if channel.chamber == name]
        profile = settings.profile if settings.profile in CHAMBERS else ANY_OTHER_CHAMBER
        start = {"temperature_c": inside[0].truth().temperature_c} if inside else {}
        device = EmulatedDevice(profile, _Shelf(inside), start)
        served = await stack.enter_async_context(serve_bus([device], tcp_port=0, switchboard=switchboard))
        kept = {key: value for key, value in settings if key in KEPT_KEYS}
        chambers[name] = DeviceSettings(profile=profile, port=served.port, **kept)
    return config.model_copy(update={"chambers": chambers})
