"""Polls each device of a stack in turn, and starts the stack again when it has lost its settings."""

import math
from collections.abc import Mapping
from typing import Any

from bms_drivers.bq79616 import results
from bms_drivers.bq79616.frames import BQ79616, read
from bms_drivers.bq79616.settings import StackOptions, cell_counts
from bms_drivers.bq79616.start_up import ACTIVE_CELL, StackSession, start
from bms_drivers.device import Reading
from bms_drivers.front_end import hottest_and_coldest_c
from bms_drivers.links.session import NoReplyError
from bms_drivers.links.settings import endpoint_of, sharing_key
from bms_drivers.polled import PolledDevice
from bms_drivers.settings import DeviceContext, DeviceSettings

FAILURES_TO_RESTART = 2  # a restart resets every device, which one lost reply does not call for


class Bq79616Device(PolledDevice):
    """A stack of TI BQ79616 cell monitors on a UART; needs a current_device."""

    def __init__(self, settings: DeviceSettings, profile: Mapping[str, Any] | None, context: DeviceContext) -> None:
        self._options = options = context.options(StackOptions, settings, profile)
        if context.needs_current:
            raise context.error("profile", "a BQ79616 measures no current. Give the channel a shunt as current_device.")
        self._cell_counts = cell_counts(options, context)
        endpoint = endpoint_of(settings.port, options, context)
        layout = self._cell_counts, options.bridge, options.thermistors
        if context.shared.setdefault((BQ79616.name, sharing_key(endpoint)), layout) != layout:
            raise context.error("port", "another table describes the stack on this port otherwise. Make them agree.")
        self._stack = StackSession(endpoint, BQ79616, options, context)
        super().__init__(self._stack, None)
        self.has_thermometer = None if options.thermistors else False
        self._started_at_loss: int | None = None
        self._failures = 0

    async def read(self) -> Reading:
        stack, options = self._stack, self._options
        async with stack:
            if self._started_at_loss != stack.losses or self._failures >= FAILURES_TO_RESTART:
                self._started_at_loss, self._failures, losses = None, 0, stack.losses
                await start(stack, options, self._cell_counts)
                self._started_at_loss = losses
            blocks = [await self._read_block(position) for position in range(len(self._cell_counts))]
        devices_v = [results.cell_voltages_v(block)[:n] for block, n in zip(blocks, self._cell_counts, strict=True)]
        is_stopped = any(set(device_v) == {None} for device_v in devices_v)  # an ADC, as after a brown-out
        self._failures = self._failures + 1 if is_stopped else 0
        cells_v = [cell_v for device_v in devices_v for cell_v in device_v]
        hottest_c, coldest_c = hottest_and_coldest_c(
            probe_c for block in blocks for probe_c in results.temperatures_c(block, options)
        )
        return Reading(
            voltage_v=None if None in cells_v else round(math.fsum(filter(None, cells_v)), 8),
            temperature_c=hottest_c,
            coldest_c=coldest_c,
            cell_voltage_v=tuple(cells_v),
        )

    async def _read_block(self, position: int) -> bytes:
        lowest = int(self._options.bridge)
        request = read(lowest + position, results.VCELL16_HI, results.block_bytes(self._options))
        try:
            return await self._stack.ask(request, marker=read(lowest, ACTIVE_CELL, 1))
        except NoReplyError as error:
            self._failures += 1
            cure = "the daisy chain below it, and cells_per_device" if position else "`bridge`, and that it wakes"
            raise NoReplyError(
                f"{error} This is device {position + 1} of {len(self._cell_counts)} in the stack: check {cure}."
            ) from None
