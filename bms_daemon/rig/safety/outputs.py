"""Who owns an output, and switching it off whatever goes wrong. The guard loads this, so it imports little."""

import asyncio
import errno
import hashlib
import os
import socket
import tempfile
from asyncio import Timeout
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from bms_daemon.rig.config.output_list import ADDRESSING_KEYS, ListedOutput, addresses_of, leave_mark
from bms_drivers import Device, DeviceError, InputError, Output, registry
from bms_drivers.device import runs_own_schedule
from bms_drivers.links.port import Port
from bms_drivers.settings import DeviceContext, DeviceSettings, Takeover
from bms_drivers.toml_file import validate

RETRY_S = 0.2
LAST_CHANCE_S = 6.0  # how long a process that is ending keeps trying

DEVICE_FAILURES = (DeviceError, OSError)  # another's driver may let an OSError or a time-out through
OWNED = "another daemon on this host controls this instrument"
IN_PROCESS_PROFILE = "simulator"  # its output ends with the daemon


async def switch_off_at_last(
    output: Output, insist: bool = True, for_s: float | None = LAST_CHANCE_S, first_tries: set[Timeout] | None = None
) -> str | None:
    """Returns why the output may still be on, if it may. Its allowance is in `first_tries` until it has had one."""
    problem, first_tries = "no answer", set() if first_tries is None else first_tries
    with suppress(TimeoutError):
        async with asyncio.timeout(for_s) as allowance:
            first_tries.add(allowance)
            while True:
                try:
                    await output.switch_off()
                except Exception as error:
                    problem = str(error).rstrip(".")
                else:
                    return None
                finally:
                    first_tries.discard(allowance)
                if not insist:
                    break
                await asyncio.sleep(RETRY_S)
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
        self._ports = [part for part in shared.values() if isinstance(part, Port)]

    async def switch_off(
        self, state_dir: Path, for_s: float | None, first: Collection[str] = ()
    ) -> list[tuple[ListedOutput, str | None]]:
        """Each that could be opened, with None or a warning. On a shared bus, the channels in `first` go ahead."""
        first_tries: set[Timeout] = set()
        left = Counter(listed.channel for listed, _ in [*self._devices, *self.unopened])

        async def switch_off(listed: ListedOutput, device: Device | None) -> tuple[ListedOutput, str | None]:
            problem = "it has no output" if device else None
            if device and device.output:
                problem = await switch_off_at_last(device.output, True, for_s, first_tries)
            left[listed.channel] -= problem is None
            if not left[listed.channel]:
                leave_mark(state_dir, "off", listed.channel)
            return listed, problem and still_on_warning(listed.channel, problem)

        renewing = asyncio.create_task(self._renew_while_links_answer(first_tries, for_s))
        try:
            in_order = sorted(self._devices, key=lambda each: each[0].channel not in first)
            return await asyncio.gather(*(switch_off(*each) for each in in_order))
        finally:
            renewing.cancel()
            await asyncio.gather(*(device.close() for _, device in self._devices if device))

    def respect_locks(self) -> None:
        """Once the daemon has gone, a lock on a serial port is somebody else's."""
        for port in self._ports:
            port.takeover = Takeover()

    async def _renew_while_links_answer(self, first_tries: set[Timeout], for_s: float | None) -> None:
        """The last of many outputs on a slow link must not run out of time while it waits for its turn."""
        heard_bytes = 0
        while for_s:
            await asyncio.sleep(RETRY_S)
            before_bytes, heard_bytes = heard_bytes, sum(port.heard_bytes for port in self._ports)
            for allowance in first_tries if heard_bytes > before_bytes else ():
                if not allowance.expired():
                    allowance.reschedule(asyncio.get_running_loop().time() + for_s)


class Claims:
    """On one host an instrument has one owner. A claim is a socket's name, which the kernel frees if its owner dies."""

    def __init__(self) -> None:
        self._held: dict[bytes, socket.socket] = {}

    def take(self, names: Mapping[bytes, ListedOutput]) -> None:
        for name in names.keys() - self._held.keys():
            claim = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
            try:
                claim.bind(name)
            except OSError as error:
                if error.errno == errno.EADDRINUSE:  # any other means that this system has no such names
                    claim.close()
                    raise InputError(
                        f"{names[name].config_path}: channels.{names[name].channel}.{names[name].role}: {OWNED}. "
                        "Stop that one, or give this channel its own instrument."
                    ) from None
            self._held[name] = claim

    def keep_only(self, names: Collection[bytes]) -> None:
        for name in self._held.keys() - names:
            self._held.pop(name).close()


def claim_names(outputs: Iterable[ListedOutput]) -> dict[bytes, ListedOutput]:
    digests = ((hashlib.sha256(os.fsencode(address.instrument)), each) for each, address in addresses_of(outputs))
    return {b"\0bms-daemon " + digest.hexdigest().encode(): each for digest, each in digests}


def is_claimed(name: bytes) -> bool:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        return probe.connect_ex(name) == 0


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
