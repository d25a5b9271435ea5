"""An NGI N83624 cell emulator in its source mode, after the vendor's SCPI guide V20240130."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass

from pydantic import Field

from bms_drivers.links.settings import SerialSettings
from bms_simulators.emulators import scpi
from bms_simulators.emulators.instrument import Setup
from bms_simulators.emulators.scpi import ScpiError, ScpiInstrument
from bms_simulators.emulators.tap_options import TapOptions, taps_of
from bms_simulators.wiring import Tap

CHANNELS = 24
RATED_V = 6.0
SOURCE_MODE = 0
CHOICES = {"mode": (0, 1, 3, 128), "range": (0, 2, 3), "capture_rate": (0, 1, 2)}
SUFFIX_OUT_OF_RANGE = (-114, "Header suffix out of range")

_SUFFIX = re.compile(r"([A-Za-z]+)(\d{1,9})(:.*)")
_LIST = re.compile(r"\(@(\d{1,9}(?:, ?\d{1,9})*)\)$")

log = logging.getLogger(__name__)


class _Options(TapOptions):
    rated_a: float = Field(5.0, gt=0, le=5)


@dataclass
class _Channel:
    number: int
    tap: Tap
    mode: int = SOURCE_MODE
    range: int = 3
    capture_rate: int = 1


class NgiN83624(ScpiInstrument):
    line = SerialSettings(baud=115_200)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, "NGI,N83624,0,V1.00")
        options = setup.options(_Options)
        self._channels = [_Channel(number, tap) for number, tap in enumerate(taps_of(setup, CHANNELS), 1)]
        self._addressed = self._channels[:1]

        def set_voltage(channel: _Channel, text: str) -> None:
            channel.tap.set_v = scpi.number(text, 0, RATED_V)

        def set_limit(channel: _Channel, text: str) -> None:
            channel.tap.limit_a = scpi.number(text, 0, 1000 * options.rated_a) / 1000

        self._define("SOURce:VOLTage", lambda each: each.tap.set_v, set_voltage)
        self._define("SOURce:OUTCURRent", lambda each: 1000 * each.tap.limit_a, set_limit)
        self._define("OUTPut:ONOFF", lambda each: each.tap.is_on, self._switch)
        self._define("OUTPut:STATe", lambda each: each.tap.is_on)
        self._define("MEASure:VOLTage", lambda each: each.tap.voltage_v)
        self._define("MEASure:CURRent", lambda each: 1000 * options.sign * each.tap.current_a)
        self._define("MEASure:POWer", lambda each: each.tap.voltage_v * each.tap.current_a)
        self._define_choice("OUTPut:MODE", "mode")
        self._define_choice("SOURce:RANGe", "range")
        self._define_choice("MEASure:CAPRate", "capture_rate")

    def execute(self, line: str) -> str | None:
        """A channel is named by a number after the first keyword, or by a list such as `(@1,2)` at the end."""
        replies = []
        for header, parameters in scpi.commands_in(line):
            command, numbers = f"{header} {parameters}".strip(), [1]
            if listed := _LIST.search(command):
                command, numbers = command[: listed.start()], [int(each) for each in listed[1].split(",")]
            elif suffixed := _SUFFIX.fullmatch(command):
                command, numbers = suffixed[1] + suffixed[3], [int(suffixed[2])]
            if not all(1 <= number <= CHANNELS for number in numbers):
                self.commands.queue_error(SUFFIX_OUT_OF_RANGE)
                break
            self._addressed = [self._channels[number - 1] for number in numbers]
            replies.append(self.commands.execute(command))
        return ";".join(filter(None, replies)) or None

    def _define(
        self, header: str, read: Callable[[_Channel], float], write: Callable[[_Channel, str], None] | None = None
    ) -> None:
        self.commands.query(f"{header}?", lambda: ",".join(f"{read(each) + 0.0:.7g}" for each in self._addressed))
        if write:
            self.commands.command(header, lambda text: [write(each, text) for each in self._addressed])

    def _define_choice(self, header: str, name: str) -> None:
        def choose(channel: _Channel, text: str) -> None:
            if (choice := scpi.number(text, 0, 128)) not in CHOICES[name]:
                raise ScpiError(scpi.ILLEGAL_VALUE)
            if name == "range" and choice != channel.range:
                channel.tap.limit_a = 0.0
            setattr(channel, name, int(choice))

        self._define(header, lambda each: getattr(each, name), choose)

    def _switch(self, channel: _Channel, text: str) -> None:
        on, tap = scpi.boolean(text), channel.tap
        if on and channel.mode != SOURCE_MODE:
            raise ScpiError(scpi.SETTINGS_CONFLICT)  # the other modes are not emulated
        if on != tap.is_on:
            log.info("channel %d: %s", channel.number, f"on, {tap.set_v:g} V, up to {tap.limit_a:g} A" if on else "off")
        tap.is_on = on
