"""A daisy chain of TI BQ79616 cell monitors on a UART, with a BQ79600 bridge at its foot or without."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Annotated

from pydantic import Field

from bms_drivers import InputError
from bms_drivers.links.settings import SerialSettings
from bms_simulators.emulators.instrument import FramedSession, Instrument, Options, Session, Setup
from bms_simulators.emulators.modbus import crc16
from bms_simulators.emulators.sampler import Sample, counts

ACTIVE_CELL, GPIO_CONF1, ADDRESS, COMM_CTRL, CONTROL1, CONTROL2, ADC_CTRL1 = 3, 0xE, 0x306, 0x308, 0x309, 0x30A, 0x30D
CELL16, CELL1, TSREF, GPIO8 = 0x568, 0x586, 0x58C, 0x59C
SINGLE, STACK, BROADCAST = range(3)
NO_RESULT = 0x8000
TSREF_V = 5.0
PING = b"\0"


class _Options(Options):
    cells_per_device: tuple[Annotated[int, Field(ge=1, le=16)], ...] = ()
    bridge: bool = False
    wake: bool = True  # false: something else has woken it
    thermistors: tuple[int, ...] = ()  # the other pins are open
    thermistor_ohm: float = Field(10e3, gt=0)
    thermistor_beta_k: float = Field(3435, gt=0, le=10e3)
    pull_up_ohm: float = Field(10e3, gt=0)


class _Chip:
    def __init__(self, cells: range | None) -> None:
        self.cells = cells  # of the string; None for a bridge
        self.reset(is_awake=False)

    def reset(self, is_awake: bool) -> None:
        self.is_awake = is_awake
        self.awaits_address = False
        self.registers: dict[int, int] = defaultdict(int, {ACTIVE_CELL: 10})

    @property
    def is_stacked(self) -> bool:
        return bool(self.registers[COMM_CTRL] & 2)

    @property
    def is_top(self) -> bool:
        return bool(self.registers[COMM_CTRL] & 1)


class Bq79616(Instrument):
    line = SerialSettings(baud=1_000_000)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._options = setup.options(_Options)
        setup.require_cells_at_most(63 * 16)
        cells = self.terminals.cells
        devices = math.ceil(cells / 16)
        shares = self._options.cells_per_device or [len(range(each, cells, devices)) for each in range(devices)]
        if sum(shares) != cells:
            raise InputError(f"the {setup.profile} emulator: cells_per_device must add up to the {cells} cells.")
        self._chips = [_Chip(None)] if self._options.bridge else []
        self._chips += [_Chip(range(sum(shares[:n]), sum(shares[: n + 1]))) for n in range(len(shares))]
        if not self._options.wake:
            self._wake()

    def connect(self, over_tcp: bool) -> Session:
        if over_tcp and not self._chips[0].is_awake:  # a socket carries no ping, so its gateway must do that
            self._wake()
        return _Uart(self._answer)

    def _wake(self) -> None:
        """Waking resets a device. A monitor passes it up the chain, and a bridge only when it is told to."""
        for chip in self._chips[: 1 if self._options.bridge else None]:
            chip.reset(is_awake=True)

    def _answer(self, request: bytes) -> bytes:
        if request == PING:
            self._wake()
            return b""
        scope, is_write = request[0] >> 5 & 3, request[0] & 0x10
        body = request[2:-2] if scope == SINGLE else request[1:-2]
        register, data = int.from_bytes(body[:2]), body[2:]
        chips = [chip for chip in self._chips if chip.is_awake]
        if scope == SINGLE:
            chips = [chip for chip in chips if chip.registers[ADDRESS] == request[1]]
        elif scope == STACK:
            chips = [chip for chip in chips if chip.is_stacked]
        if is_write:
            for offset, value in enumerate(data):
                self._write(chips, register + offset, value)
            return b""
        if len({chip.registers[ADDRESS] for chip in chips}) < len(chips):
            return b""  # they talk over each other
        if scope != SINGLE and len(self._chips) > 1 and not self._chips[-1].is_top:
            return b""  # each waits for the one above it
        return b"".join(self._reply(chip, register, (data[0] & 0x7F) + 1) for chip in reversed(chips))

    def _write(self, chips: Sequence[_Chip], register: int, value: int) -> None:
        if register == ADDRESS:  # the lowest that is waiting takes it, and passes nothing on
            chips = [chip for chip in chips if chip.awaits_address][:1]
        for chip in chips:
            chip.registers[register] = value
            if register in (ADDRESS, CONTROL1):
                chip.awaits_address = register == CONTROL1 and bool(value & 1)
            if register == CONTROL1 and value & 0x20:
                for above in self._chips[self._chips.index(chip) + 1 :]:
                    above.reset(is_awake=True)

    def _reply(self, chip: _Chip, start: int, count: int) -> bytes:
        wanted = range(start, start + count)
        results = {register & ~1 for register in wanted if CELL16 <= register <= GPIO8 + 1}
        words = dict.fromkeys(results, NO_RESULT)
        if results and chip.cells is not None and chip.registers[ADC_CTRL1] & 4:
            sample = self.sampler.read([(chip, register) for register in results])
            words |= _cell_words(chip, [sample.cell_voltage_v[cell] for cell in chip.cells])
            words |= self._gpio_words(chip, sample) if start <= CELL1 else {}
        data = (
            words[each & ~1].to_bytes(2)[each & 1] if each & ~1 in results else chip.registers.get(each, 0)
            for each in wanted
        )
        frame = bytes([count - 1, chip.registers[ADDRESS], *start.to_bytes(2), *data])
        return frame + crc16(frame).to_bytes(2, "little")

    def _gpio_words(self, chip: _Chip, sample: Sample) -> dict[int, int]:
        given = self._options
        reference_v = TSREF_V * (chip.registers[CONTROL2] & 1)
        words = {TSREF: counts(reference_v, 169.54e-6)}
        for pin in range(8):
            if chip.registers[GPIO_CONF1 + pin // 2] >> 3 * (pin % 2) & 7 in (1, 2):
                share = 1.0
                if pin + 1 in given.thermistors and sample.temperature_c > -200:
                    exponent = given.thermistor_beta_k * (1 / (sample.temperature_c + 273.15) - 1 / 298.15)
                    share = 1 / (1 + given.pull_up_ohm / (given.thermistor_ohm * math.exp(exponent)))
                words[TSREF + 2 + 2 * pin] = counts(share * reference_v, 152.59e-6, 0, 0x7FFF)
        return words


def _cell_words(chip: _Chip, cells_v: Sequence[float]) -> dict[int, int]:
    """An active input with no cell is shorted."""
    active_v = [*cells_v, *[0.0] * 16][: min(6 + chip.registers[ACTIVE_CELL], 16)]
    return {
        CELL1 - 2 * place: counts(cell_v, 190.73e-6, -0x7FFF, 0x7FFF) & 0xFFFF
        for place, cell_v in enumerate(active_v)
        if not math.isnan(cell_v)
    }


class _Uart(FramedSession):
    def __init__(self, answer: Callable[[bytes], bytes]) -> None:
        super().__init__()
        self._answer = answer

    def take_request(self) -> bytes | None:
        while self.buffer:
            first = self.buffer[0]
            length = 6 + (first & 7 if first & 0x10 else 0) + (first >> 5 & 3 == SINGLE) if first & 0x80 else 1
            if len(self.buffer) < length:
                return None
            request = self.take(length)
            if request == PING or (length > 1 and crc16(request) == 0 and first >> 5 & 3 <= BROADCAST):
                return request
        return None

    def answer(self, request: bytes) -> bytes:
        return self._answer(request)
