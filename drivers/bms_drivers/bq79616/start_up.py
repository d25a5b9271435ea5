"""Waking a stack, giving each device its address and starting its ADC, as TI's software design references do."""

import asyncio
from collections.abc import Iterator, Sequence

from bms_drivers.bq79616.frames import ALL, STACK, read, write
from bms_drivers.bq79616.settings import StackOptions
from bms_drivers.links.session import Session
from bms_drivers.links.settings import SerialLine

ACTIVE_CELL, GPIO_CONF1 = 0x0003, 0x000E
DIR0_ADDR, COMM_CTRL, CONTROL1, CONTROL2, ADC_CTRL1 = 0x0306, 0x0308, 0x0309, 0x030A, 0x030D
SPARE, SPARES_BEHIND_BRIDGE = 0x034C, range(0x0343, 0x034B)  # written and read only to put the chain's clocks in step
ADDRESS_WRITE, SEND_WAKE = 0x01, 0x20
BASE, TOP, STACKED = 0x00, 0x01, 0x02
TSREF_ON, ADC_INPUT, RUN_CONTINUOUSLY = 0x01, 0x02, 0x06
FEWEST_ACTIVE_CELLS = 6

# A zero byte is low for nine bits. These give the middle of 2 to 2.5 ms, and the 2.75 ms that a bridge wants.
PING_BAUD, BRIDGE_PING_BAUD = 4000, 3300
USB_LATENCY_S = 0.02
WAKE_S = 0.012  # for each device


class StackSession(Session):
    @property
    def losses(self) -> int:
        return self._bus.losses

    async def ping(self, baud: int) -> None:
        """Hold the line low, which only a serial port can. A break could not be timed as well."""
        await self._get_ready()
        bus = self._bus
        if isinstance(line := bus.endpoint, SerialLine):
            bus.set_baud(baud)
            try:
                bus.send(b"\0")
                await asyncio.sleep(USB_LATENCY_S)
            finally:
                bus.set_baud(line.baud)


async def start(session: StackSession, options: StackOptions, cell_counts: Sequence[int]) -> None:
    if options.wake:
        # A bridge that was shut down needs the second ping to enable its daisy chain.
        for baud in [BRIDGE_PING_BAUD] * 2 if options.bridge else [PING_BAUD]:
            await session.ping(baud)
    if options.bridge:
        await session.tell(write(0, CONTROL1, SEND_WAKE))
    await asyncio.sleep(WAKE_S * len(cell_counts))
    monitors, spares = (STACK, SPARES_BEHIND_BRIDGE) if options.bridge else (ALL, [SPARE])
    for frame in (*(write(monitors, spare, 0) for spare in spares), *_addressing(options.bridge, len(cell_counts))):
        await session.tell(frame)
    for spare in spares:  # the replies may be lost, but must have passed before the next request
        await session.tell(read(monitors, spare, 1).frame)
        await asyncio.sleep(USB_LATENCY_S)
    for frame in _measuring(options, cell_counts, monitors):
        await session.tell(frame)
    await asyncio.sleep(USB_LATENCY_S)  # the first round of conversions


def _addressing(bridge: bool, monitors: int) -> Iterator[bytes]:
    top = monitors if bridge else monitors - 1
    yield write(ALL, CONTROL1, ADDRESS_WRITE)
    for address in range(top + 1):
        yield write(ALL, DIR0_ADDR, address)
    yield write(ALL, COMM_CTRL, STACKED)
    if top and not bridge:
        yield write(0, COMM_CTRL, BASE)
    yield write(top, COMM_CTRL, TOP | (STACKED if top else BASE))


def _measuring(options: StackOptions, cell_counts: Sequence[int], monitors: int) -> Iterator[bytes]:
    for address, cells in enumerate(cell_counts, int(options.bridge)):
        yield write(address, ACTIVE_CELL, max(cells - FEWEST_ACTIVE_CELLS, 0))
    if options.thermistors:
        yield write(monitors, CONTROL2, TSREF_ON)
    for pair in sorted({(gpio - 1) // 2 for gpio in options.thermistors}):  # three bits for each pin, two to a register
        pins = [half for half in (0, 1) if 2 * pair + half + 1 in options.thermistors]
        yield write(monitors, GPIO_CONF1 + pair, sum(ADC_INPUT << 3 * half for half in pins))
    yield write(monitors, ADC_CTRL1, RUN_CONTINUOUSLY)
