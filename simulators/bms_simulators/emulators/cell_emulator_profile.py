"""Any cell emulator, made by running its profile backwards. So it shares whatever that profile has wrong."""

import re
from collections.abc import Callable, Sequence
from functools import partial

from bms_drivers.cell_emulator.profile import CellEmulatorProfile, Setting
from bms_simulators.emulators import scpi
from bms_simulators.emulators.instrument import Setup
from bms_simulators.emulators.scpi import ScpiInstrument
from bms_simulators.emulators.tap_options import TapOptions, taps_of
from bms_simulators.wiring import Tap

Values = dict[str, str]  # what stood for a command's placeholders
Handler = Callable[[Sequence[Tap], Values], str | None]

_PLACEHOLDER = re.compile(r"\{(\w+)}")
_CHANNEL, _NUMBER = r"\d{1,4}", r"-?\d{1,20}(?:\.\d{1,20})?"
_FORMS = {"value": _NUMBER, "current_limit_a": _NUMBER, "channels": f"{_CHANNEL}(?:,{_CHANNEL})*"}


class ProfiledCellEmulator(ScpiInstrument):
    """It knows its commands as the profile spells them, and takes a voltage at once."""

    def __init__(self, profile: CellEmulatorProfile, setup: Setup) -> None:
        self.line = profile.link
        self.tcp_terminator = self.serial_terminator = profile.link.terminator
        super().__init__(setup, "bms-daemon,Emulated cell emulator,0,1")
        self._taps = taps_of(setup, profile.channels)
        self._known: list[tuple[re.Pattern[str], list[str], Handler]] = []
        sign, current = setup.options(TapOptions).sign, profile.current
        self._define(profile.output.on, partial(_switch, True))
        self._define(profile.output.off, partial(_switch, False))
        self._define_query(profile.output.query, lambda tap: tap.is_on)
        self._define_query(current.query, lambda tap: sign * tap.current_a / current.scale)
        self._define_setting(profile.voltage, "set_v")
        for limit in profile.current_limit:
            self._define_setting(limit, "limit_a")
        self._define(profile.apply, lambda *_: None)
        for step in profile.setup:
            self._define(step.command, lambda *_: None)
            self._define_query(step.query, partial(lambda reads, _: reads, step.reads))

    def execute(self, line: str) -> str | None:
        for pattern, names, handler in self._known:
            if match := pattern.fullmatch(line):
                values = dict(zip(names, match.groups(), strict=True))
                listed = values.get("n") or values.get("channels")
                first, last = int(values.get("first", 1)), int(values.get("last", len(self._taps)))
                numbers = [int(each) for each in listed.split(",")] if listed else range(first, last + 1)
                if all(1 <= number <= len(self._taps) for number in numbers):
                    return handler([self._taps[number - 1] for number in numbers], values)
                self.commands.queue_error(scpi.OUT_OF_RANGE)
                return None
        return self.commands.execute(line)

    def _define(self, template: str | None, handler: Handler) -> None:
        if template is not None:
            parts = _PLACEHOLDER.split(template.strip())
            forms = (f"({_FORMS.get(part, _CHANNEL)})" if at % 2 else re.escape(part) for at, part in enumerate(parts))
            self._known.append((re.compile("".join(forms), re.IGNORECASE), parts[1::2], handler))

    def _define_query(self, template: str | None, read: Callable[[Tap], float]) -> None:
        self._define(template, lambda taps, _: ",".join(f"{read(tap) + 0.0:.10g}" for tap in taps))

    def _define_setting(self, setting: Setting, name: str) -> None:
        def store(taps: Sequence[Tap], values: Values) -> None:
            for tap in taps:
                tap.limit_a = float(values.get("current_limit_a", tap.limit_a))
                setattr(tap, name, float(values["value"]) * setting.scale)

        self._define(setting.command, store)
        self._define_query(setting.query, lambda tap: getattr(tap, name) / setting.scale)


def _switch(on: bool, taps: Sequence[Tap], _: Values) -> None:
    for tap in taps:
        tap.is_on = on
