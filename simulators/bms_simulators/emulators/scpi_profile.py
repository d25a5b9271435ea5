"""Any SCPI instrument, made by running its profile backwards. So it shares whatever that profile has wrong."""

import math
import re
from collections.abc import Callable
from functools import partial

from bms_drivers.scpi.profile import Control, Measurement, ScpiProfile, SetPoint, Step
from bms_simulators.emulators import scpi
from bms_simulators.emulators.instrument import Setup
from bms_simulators.emulators.scpi import ScpiInstrument

Handler = Callable[[dict[str, float]], str | None]  # takes the numbers that stood for a command's placeholders

_OPTIONAL_NODES = {"SOUR", "LEV", "IMM", "AMPL", "STAT", "SCAL", "DC"}
_BOOLEANS = {"ON": "1", "OFF": "0"}
_NUMBER = r"([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:E[+-]?\d{1,2})?)"
_PLACEHOLDER = re.compile(r"\{(\w+)}")


def _as_written(text: str) -> str:
    return " ".join(text.upper().split()).removeprefix(":")


def _shortened(text: str) -> str:
    """One spelling for all that SCPI allows. A short form is four letters, or three if the fourth is a vowel."""
    header, _, parameters = _as_written(text).partition(" ")
    nodes = re.sub(r"(?<![A-Z{_])([A-Z]{3})(?:[AEIOU]|([A-Z]))[A-Z]+", r"\1\2", header.removesuffix("?")).split(":")
    header = ":".join(node for node in nodes if node not in _OPTIONAL_NODES) + "?" * header.endswith("?")
    return f"{header} {_BOOLEANS.get(parameters, parameters)}".strip()


class _Command:
    def __init__(self, template: str, handler: Handler) -> None:
        self.handler = handler
        self.names = _PLACEHOLDER.findall(template)
        self.patterns = {
            spell: re.compile(_NUMBER.join(map(re.escape, _PLACEHOLDER.split(spell(template))[::2])))
            for spell in (_as_written, _shortened)
        }


class ProfiledScpi(ScpiInstrument):
    def __init__(self, profile: ScpiProfile, setup: Setup) -> None:
        self.line = profile.link
        self.tcp_terminator = profile.link.terminator
        self.serial_terminator = profile.serial_terminator or profile.link.terminator
        super().__init__(setup, "bms-daemon,Emulated instrument,0,1")
        if profile.fields.reported_soc:
            self.set_up_gauge()
        self._profile = profile
        self._known: list[_Command] = []
        self._current_a = 0.0
        self._window: dict[str, float] = {}
        for query in dict.fromkeys(field.query for _, field in profile.fields if field):
            self._define(query, partial(self._measure, query))
        self._define(profile.only_if, self._output_state)
        if profile.control:
            self._define_control(profile.control)

    def execute(self, line: str) -> str | None:
        if action := self._find(line):
            return action()
        commands = [f"{header} {parameters}" for header, parameters in scpi.commands_in(line)]
        replies = [(self._find(each) or partial(self.commands.execute, each))() for each in commands]
        return ";".join(filter(None, replies)) or None

    def _find(self, text: str) -> Callable[[], str | None] | None:
        for spell in (_as_written, _shortened):
            spelt = spell(text)
            for command in self._known:
                if match := command.patterns[spell].fullmatch(spelt):
                    return partial(command.handler, dict(zip(command.names, map(float, match.groups()), strict=True)))
        return None

    def _define(self, template: str | None, handler: Handler) -> None:
        if template is not None:
            self._known.append(_Command(template, handler))

    def _define_control(self, control: Control) -> None:
        self._define(control.output.on, lambda _: self.set_output(True))
        self._define(control.output.off, lambda _: self.set_output(False))
        self._define(control.output.query, self._output_state)
        if set_point := control.current_a:
            self._define(set_point.command, partial(self._take_set_point, control, set_point))
            self._define(set_point.query, lambda _: _decimal(self._current_a / set_point.scale))
        for command in (*control.remote, *control.release):
            self._define(command, lambda _: None)
        for step in control.arm:
            self._define(step.command, self._window.update)
            self._define(step.query, partial(self._step_state, step))
        self._define(control.errors, lambda _: self.commands.execute("SYST:ERR?"))
        for name, setting in (("range_a", control.range), ("max_voltage_v", control.compliance)):
            if setting:
                self._define(setting.command.replace("{value}", f"{{{name}}}"), self._window.update)
                self._define(setting.query, partial(self._stored, name))

    def _step_state(self, step: Step, _: object) -> str:
        if isinstance(step.reads, str):
            return self._stored(step.reads, None)
        return step.expect[0] if step.reads is None else _decimal(step.reads)

    def _stored(self, name: str, _: object) -> str:
        return _decimal(self._window.get(name, 0.0))

    def _output_state(self, _: object) -> str:
        return str(int(self.terminals.output_on))

    def _take_set_point(self, control: Control, set_point: SetPoint, numbers: dict[str, float]) -> None:
        current_a = numbers["value"] * set_point.scale
        if not -control.max_charge_a - 1e-6 <= current_a <= control.max_discharge_a + 1e-6:
            self.commands.queue_error(scpi.OUT_OF_RANGE)
            return
        self._current_a = current_a
        floor_v = self._window.get("min_voltage_v", self._window.get("floor_voltage_v"))
        self.set_current(current_a, floor_v if current_a > 0 else self._window.get("max_voltage_v"))

    def _measure(self, query: str, _: object) -> str | None:
        if self._profile.only_if and not self.terminals.output_on:
            self.commands.queue_error(scpi.SETTINGS_CONFLICT)
            return None
        sample = self.sampler.read([query])
        items: dict[int, float] = {}
        for name, field in self._profile.fields:
            if field and field.query == query:
                values = sample.cell_voltage_v if name == "cell_voltage_v" else [getattr(sample, name)]
                items |= {index: _raw(field, value) for index, value in enumerate(values, field.index or 0)}
                items.setdefault((field.items or 1) - 1, scpi.NOT_MEASURED)
        return ",".join(_decimal(items.get(index, scpi.NOT_MEASURED)) for index in range(max(items) + 1))


def _raw(field: Measurement, value: float) -> float:
    return next(iter(field.invalid), scpi.NOT_MEASURED) if math.isnan(value) else (value - field.offset) / field.scale


def _decimal(value: float) -> str:
    return f"{value + 0.0:.13G}"
