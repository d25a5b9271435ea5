"""The outputs that a daemon drives, listed so that its guard, or `off`, can reach them without it."""

import asyncio
import tempfile
from collections.abc import Collection, Iterable
from contextlib import suppress
from difflib import get_close_matches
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
ADDRESSING_KEYS = ("address", "channel", "port")
IN_PROCESS_PROFILE = "simulator"  # its output ends with the daemon


class ListedOutput(BaseModel):
    config_path: Path
    channel: str
    role: str
    device: dict[str, Any]
    cell: str = ""
    cells: int | None = None
    period_s: float = 1.0
    profile_text: str | None = None  # the user's own profile as it was at the start, since the file may be edited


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
        self.unopened: list[tuple[ListedOutput, str]] = []
        self._devices: list[tuple[ListedOutput, Device | None]] = []
        shared: dict[Any, Any] = {}
        for each in listed:
            try:
                device = None if each.device.get("profile") == IN_PROCESS_PROFILE else _open(each, shared)
            except InputError as error:  # one bad table must not keep the other outputs on
                self.unopened.append((each, str(error)))
            else:
                if stops_schedules or not (device and runs_own_schedule(device.output)):
                    self._devices.append((each, device))

    async def switch_off(
        self, for_s: float | None, first: Collection[str] = ()
    ) -> list[tuple[ListedOutput, str | None]]:
        """Each that could be opened, with None or a warning. On a shared bus, the channels in `first` go ahead."""

        async def switch_off(listed: ListedOutput, device: Device | None) -> tuple[ListedOutput, str | None]:
            if device is None:
                return listed, None
            problem = await switch_off_at_last(device.output, for_s=for_s) if device.output else "it has no output"
            return listed, problem and still_on_warning(listed.channel, problem)

        try:
            in_order = sorted(self._devices, key=lambda each: each[0].channel not in first)
            return await asyncio.gather(*(switch_off(*each) for each in in_order))
        finally:
            await asyncio.gather(*(device.close() for _, device in self._devices if device))


def _open(listed: ListedOutput, shared: dict[Any, Any]) -> Device:
    key, table = ("channels", listed.channel, listed.role), dict(listed.device)
    context = DeviceContext(
        listed.config_path,
        key,
        listed.cell,
        listed.cells,
        listed.period_s,
        shared=shared,
        takeover=Takeover(ignore_lock=True),
    )
    while True:
        try:
            return registry.open_device(validate(DeviceSettings, table, listed.config_path, key), context)
        except InputError as error:
            # A misspelt key is passed over, unless it may be the one that tells two instruments apart.
            unknown = [name for name in table if f".{name}: unknown key" in str(error)]
            if unknown and not any(get_close_matches(name, ADDRESSING_KEYS) for name in unknown):
                table = {name: value for name, value in table.items() if name not in unknown}
            elif listed.profile_text is None:
                raise
            else:
                with suppress(OSError), tempfile.TemporaryDirectory() as folder:
                    (copy := Path(folder, "profile.toml")).write_text(listed.profile_text)
                    as_it_was = {"device": table | {"profile": str(copy)}, "profile_text": None}
                    return _open(listed.model_copy(update=as_it_was), shared)
                raise
