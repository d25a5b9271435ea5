"""A device on a CAN bus: each poll takes the latest of its signals."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from bms_drivers.can.adapters import shared_adapter
from bms_drivers.can.audience import MAX_IDS_SHOWN
from bms_drivers.can.dbc import NEEDS_EXTRA, Dbc, FrameId
from bms_drivers.can.latest import Latest
from bms_drivers.can.settings import CanOptions, laid_over
from bms_drivers.can.taps import Tap, find_taps
from bms_drivers.device import Reading
from bms_drivers.errors import DeviceError, InputError
from bms_drivers.settings import DeviceContext, DeviceSettings
from bms_drivers.toml_file import validate

ROLE_FIELDS = {"current_device": "current_a", "temperature_device": "temperature_c"}
FIRST_ROUND_S = 1.2  # nearly every device sends all that it has each second
BURST_S = 0.05  # frames that were sent together come this close
BURST_SHARE = 0.25  # of the period, at most


class CanDevice:
    """Any device on a CAN bus, from its DBC file; needs the extra `can`."""

    streams = False  # frames may come far faster than the channel's period
    output = None

    def __init__(self, settings: DeviceSettings, profile: Mapping[str, Any] | None, context: DeviceContext) -> None:
        table = laid_over(profile or {}, settings.model_extra or {})
        options = validate(CanOptions, table, context.config_path, context.key)
        taps = _taps_for(options, context)
        if context.needs_current and not any(tap.field == "current_a" for tap in taps):
            raise context.error("fields.current_a", "missing. Name its signal, or give the channel a current_device.")
        self.has_thermometer = None if any(tap.field == "temperature_c" for tap in taps) else False
        self._latest = Latest(taps, 1.0 if options.positive_current == "discharge" else -1.0, options.max_age_s)
        self.frame_ids = self._latest.frame_ids
        self._adapter = shared_adapter(settings.port, options, context)
        self._timeout_s = options.timeout_s or max(self._latest.pace[0].longest_life_s, FIRST_ROUND_S)
        self._first_round_s = min(FIRST_ROUND_S * max(1.0, *(tap.signal.cycle_s for tap in taps)), self._timeout_s)
        self._burst_s = min(BURST_S, BURST_SHARE * context.period_s)
        self._is_following = False
        self._changed = asyncio.Event()
        self._loss: DeviceError | None = None

    async def read(self) -> Reading:
        adapter, latest, now_s = self._adapter, self._latest, asyncio.get_running_loop().time
        slots, every_slot = latest.measured, latest.slots.values()
        adapter.audience.join(self)
        self._loss = None
        await adapter.open(self._timeout_s)
        frames = adapter.audience.frames
        await self._until(self._has_sample, self._timeout_s)
        if not any(slot.has_news(now_s()) for slot in slots):
            raise self._silence(bus_is_silent=frames == adapter.audience.frames)
        if self._is_following:
            await self._until(lambda at_s: all(slot.is_new or not slot.is_alive(at_s) for slot in slots), self._burst_s)
        else:
            await self._until(lambda at_s: all(slot.is_alive(at_s) for slot in every_slot), self._first_round_s)
        self._is_following = True
        return latest.take(now_s())

    async def close(self) -> None:
        audience = self._adapter.audience
        audience.leave(self)
        self.lose(DeviceError(f"{self._adapter.name}: closed."))
        if not audience.listeners:
            await self._adapter.release()

    def hear(self, frame_id: FrameId, data: bytes) -> None:
        self._latest.hear(frame_id, data, asyncio.get_running_loop().time())
        self._changed.set()

    def lose(self, error: DeviceError) -> None:
        self._latest.forget()
        self._loss, self._is_following = error, False
        self._changed.set()

    def _has_sample(self, now_s: float) -> bool:
        """Once the signal that sets the pace has stopped, any other will do: the limits must still see them."""
        pace = [slot for slot in self._latest.pace if slot.is_alive(now_s)]
        return any(slot.has_news(now_s) for slot in pace or self._latest.measured)

    async def _until(self, holds: Callable[[float], bool], timeout_s: float) -> None:
        now_s = asyncio.get_running_loop().time
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not (self._loss or holds(now_s())):
                    self._changed.clear()
                    await self._changed.wait()
        if self._loss:
            raise DeviceError(str(self._loss))

    def _silence(self, bus_is_silent: bool) -> DeviceError:
        adapter, self._is_following = self._adapter, False
        ids = (slot.signal.frame_id for slot in self._latest.measured)
        missing = f"{adapter.name}: nothing from {_listed(ids)} within {self._timeout_s:g} s."
        if not bus_is_silent:
            return DeviceError(
                f"{missing} The bus carries {_listed(adapter.audience.recent_ids)}: "
                "check the device's power, and the DBC's ids and multiplexers."
            )
        cause = (
            f"{missing} The bus is silent: check the wiring, its two 120 ohm ends and the bitrate "
            f"({adapter.audience.bitrate or 'not set here'})."
        )
        if not adapter.audience.acknowledge:
            cause += " A device that is alone on its bus needs acknowledge = true, and so do some adapters."
        adapter.revive(cause)
        return DeviceError(cause)


def _taps_for(options: CanOptions, context: DeviceContext) -> list[Tap]:
    path = context.path(options.dbc)
    try:
        if ("dbc", path) not in context.shared:
            context.shared["dbc", path] = Dbc(path)
    except InputError as error:
        raise context.error("profile" if str(error) == NEEDS_EXTRA else "dbc", str(error)) from None
    try:
        taps = find_taps(options.fields, context.shared["dbc", path], context.cells)
    except InputError as error:
        raise context.error(*str(error).split(": ", 1)) from None
    if field := ROLE_FIELDS.get(context.key[-1]):  # it need not wait for signals that nobody uses
        taps = [tap for tap in taps if tap.field in (field, "reported_soc")]
        if not any(tap.field == field for tap in taps):
            raise context.error(f"fields.{field}", f"missing. A {context.key[-1]} needs it: name its signal.")
    return taps


def _listed(frame_ids: Iterable[FrameId]) -> str:
    return ", ".join(map(str, sorted(set(frame_ids))[:MAX_IDS_SHOWN]))
