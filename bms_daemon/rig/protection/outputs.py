"""The outputs that a daemon drives, listed so that its guard, or `off`, can reach them without it."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from bms_daemon.core.errors import RunError
from bms_daemon.core.output_files import written_whole
from bms_daemon.rig.protection.switching_off import still_on_warning, switch_off_at_last
from bms_drivers import Device, InputError, registry
from bms_drivers.device import runs_own_schedule
from bms_drivers.settings import DeviceContext, DeviceSettings, Takeover
from bms_drivers.toml_file import validate

FILE_NAME = "outputs.json"  # there from a start until every output is known to be off
IN_PROCESS_PROFILE = "simulator"  # its output ends with the daemon


class ListedOutput(BaseModel):
    config_path: Path
    channel: str
    role: str
    device: dict[str, Any]
    cell: str = ""
    cells: int | None = None
    period_s: float = 1.0


class OutputList(BaseModel):
    state_dir: Path
    outputs: list[ListedOutput]

    def save(self) -> None:
        """Only `off` needs it, and only if the config is broken too, so a full disk is no reason to fail."""
        with suppress(InputError, RunError), written_whole(self.state_dir / FILE_NAME) as scratch:
            scratch.write_text(self.model_dump_json(indent=1))


def saved_outputs(state_dir: Path) -> list[ListedOutput]:
    try:
        return OutputList.model_validate_json((state_dir / FILE_NAME).read_bytes()).outputs
    except (OSError, ValueError):
        return []


def forget_outputs(state_dir: Path) -> None:
    with suppress(OSError):
        (state_dir / FILE_NAME).unlink()


class Outputs:
    """Touches no port until it is asked to switch off."""

    def __init__(self, listed: Iterable[ListedOutput], stops_schedules: bool = False) -> None:
        """A cycler runs its own schedule, and is left out unless `stops_schedules`."""
        self.unopened: dict[str, str] = {}  # why, by channel
        self._devices: list[tuple[str, Device | None]] = []
        shared: dict[Any, Any] = {}
        for each in listed:
            key = ("channels", each.channel, each.role)
            context = DeviceContext(
                each.config_path,
                key,
                each.cell,
                each.cells,
                each.period_s,
                shared=shared,
                takeover=Takeover(ignore_lock=True),
            )
            try:
                settings = validate(DeviceSettings, each.device, each.config_path, key)
                device = None if settings.profile == IN_PROCESS_PROFILE else registry.open_device(settings, context)
            except InputError as error:  # one bad table must not keep the other outputs on
                self.unopened[each.channel] = str(error)
            else:
                if stops_schedules or not (device and runs_own_schedule(device.output)):
                    self._devices.append((each.channel, device))

    async def switch_off(self, for_s: float | None) -> list[tuple[str, str | None]]:
        """Each channel that could be opened, with None or a warning."""

        async def switch_off(channel: str, device: Device | None) -> tuple[str, str | None]:
            if device is None:
                return channel, None
            problem = await switch_off_at_last(device.output, for_s=for_s) if device.output else "it has no output"
            return channel, problem and still_on_warning(channel, problem)

        try:
            return await asyncio.gather(*(switch_off(*each) for each in self._devices))
        finally:
            await asyncio.gather(*(device.close() for _, device in self._devices if device))
