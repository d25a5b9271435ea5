"""Switching off where no error may stop the attempt. The guard loads this, so it imports little."""

import asyncio
import tempfile
from collections.abc import Collection, Iterable
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from bms_daemon.rig.config.output_list import ADDRESSING_KEYS, ListedOutput
from bms_drivers import Device, DeviceError, InputError, Output, registry
from bms_drivers.device import runs_own_schedule
from bms_drivers.settings import DeviceContext, DeviceSettings, Takeover
from bms_drivers.toml_file import validate

RETRY_S = 0.2
LAST_CHANCE_S = 6.0  # how long a process that is ending keeps trying

DEVICE_FAILURES = (DeviceError, OSError)  # another's driver may let an OSError or a time-out through
IN_PROCESS_PROFILE = "simulator"  # its output ends with the daemon


async def switch_off_at_last(output: Output, insist: bool = True, for_s: float | None = LAST_CHANCE_S) -> str | None:
    """Returns why the output may still be on, if it may."""
    problem = "no answer"
    with suppress(TimeoutError):
        async with asyncio.timeout(for_s):
            while True:
                try:
                    await output.switch_off()
                except Exception as error:
                    problem = str(error).rstrip(".")
                    if not insist:
                        break
                    await asyncio.sleep(RETRY_S)
                else:
                    return None
    return problem


def still_on_warning(channel: str, problem: str) -> str:
    return f"{channel}: THE OUTPUT MAY STILL BE ON ({problem}). Switch it off by hand."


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
