"""SCPI electronic loads. They only sink, and count that as positive."""

import math
from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from bms_drivers import InputError
from bms_simulators.emulators import scpi
from bms_simulators.emulators.instrument import Options, Setup
from bms_simulators.emulators.sampler import Sample
from bms_simulators.emulators.scpi import ScpiError, ScpiInstrument

MAX_VOLTAGE_V = 150.0
MAX_RESISTANCE_OHM = 15000.0
PROGRAM_CURRENT_A = 1.0  # what a list, a transient or a battery test was left set to
OVER_POWER, OVER_VOLTAGE = 1 << 3, 1 << 12
_FUNCTIONS = {"CURR": "CURRent", "VOLT": "VOLTage", "RES": "RESistance", "POW": "POWer"}


@dataclass(frozen=True)
class LoadModel:
    identity: str
    rated_w: float
    ranges_a: tuple[float, ...]  # it starts in the first
    range_header: str
    sense_header: str
    function_names: tuple[str, str, str, str]  # what FUNC? says in CC, CV, CR and CP
    floor_header: str
    modes: tuple[str, ...]  # as FUNC:MODE? names them; the first follows the set point
    sets_mode: bool = True  # with FUNC:MODE; otherwise FUNC returns to the first
    keeps_mode: bool = False  # once out of the first, until a power cycle
    latch_header: str | None = None
    short_header: str | None = None
    transient_header: str | None = None
    reports_trips: bool = True
    needs_remote: bool = False
    serial_terminator: str = "\n"


RIGOL_DL3021 = LoadModel(
    identity="RIGOL TECHNOLOGIES,DL3021,EMULATED,00.01.00",
    rated_w=200,
    ranges_a=(4, 40),
    range_header="[SOURce:]CURRent:RANGe",
    sense_header="[SOURce:]SENSe",
    function_names=("CC", "CV", "CR", "CP"),
    floor_header="[SOURce:]CURRent:VON",
    modes=("FIXed", "LIST", "WAVe", "BATTery"),
    keeps_mode=True,
    serial_terminator="\r\n",
)
SIGLENT_SDL1020X = LoadModel(
    identity="Siglent Technologies,SDL1020X,EMULATED,1.1.1",
    rated_w=200,
    ranges_a=(5, 30),
    range_header="[SOURce:]CURRent:IRANGe",
    sense_header="SYSTem:SENSe[:STATe]",
    function_names=("CURRENT", "VOLTAGE", "RESISTANCE", "POWER"),
    floor_header="[SOURce:]VOLTage[:LEVel]:ON",
    modes=("BASIC", "LIST", "BATTERY"),
    sets_mode=False,
    latch_header="[SOURce:]VOLTage:LATCh[:STATe]",
    short_header="[SOURce:]SHORt[:STATe]",
    reports_trips=False,
)
BK_8600 = LoadModel(
    identity="B&K PRECISION, 8600, EMULATED, 1.00",
    rated_w=150,
    ranges_a=(30,),
    range_header="[SOURce:]CURRent:RANGe",
    sense_header="[SOURce:]REMote:SENSe[:STATe]",
    function_names=("CURRENT", "VOLTAGE", "RESISTANCE", "POWER"),
    floor_header="[SOURce:]VOLTage[:LEVel]:ON",
    modes=("FIXed", "LIST"),
    latch_header="[SOURce:]VOLTage:LATCh[:STATe]",
    short_header="[SOURce:]INPut:SHORt[:STATe]",
    transient_header="[SOURce:]TRANsient[:STATe]",
    needs_remote=True,
)


class _Options(Options):
    drop_every: int | None = Field(None, ge=1)  # loses each nth line that sets something, as a Siglent can
    left_in: Literal["list", "battery", "short", "transient"] | None = None  # by its last user


class Load(ScpiInstrument):
    def __init__(self, model: LoadModel, setup: Setup) -> None:
        super().__init__(setup, model.identity)
        self.serial_terminator = model.serial_terminator
        self._model = model
        options = setup.options(_Options)
        self._drop_every = options.drop_every
        self._setters_heard = 0
        self._remote = not model.needs_remote
        self._regulating = False  # until then, the load is the scenario's
        self._trips = 0
        self._restore_defaults()
        self._define_commands()
        if options.left_in:
            self._leave_in(options.left_in)

    def _leave_in(self, state: str) -> None:
        modes = {mode.lower(): scpi.keyword(mode, mode) for mode in self._model.modes}
        if state in modes:
            self._mode = modes[state]
        elif state in self._switches:
            self._switches[state] = True
        else:
            raise InputError(f"the {self.setup.profile} emulator: left_in: this model has no {state} mode.")

    def execute(self, line: str) -> str | None:
        if self._drop_every and line and "?" not in line:
            self._setters_heard += 1
            if self._setters_heard % self._drop_every == 0:
                return None
        return super().execute(line)

    def _restore_defaults(self) -> None:
        self._function = "CURR"
        model = self._model
        self._mode = self._plain_mode = scpi.keyword(model.modes[0], model.modes[0])
        self._floor_v = 0.0
        headers = {"latch": model.latch_header, "short": model.short_header, "transient": model.transient_header}
        self._switch_headers = {name: header for name, header in headers.items() if header}
        self._switches = {name: name == "latch" for name in self._switch_headers}
        self._range_a = model.ranges_a[0]
        self._levels = {"CURR": 0.0, "VOLT": MAX_VOLTAGE_V, "RES": MAX_RESISTANCE_OHM, "POW": 0.0}

    def _define_commands(self) -> None:
        commands, model = self.commands, self._model
        commands.query("MEASure[:SCALar]:VOLTage[:DC]?", lambda: _decimal(self._sample("V").voltage_v))
        commands.query("MEASure[:SCALar]:CURRent[:DC]?", lambda: _decimal(self._sample("A").current_a))
        commands.query("MEASure[:SCALar]:POWer[:DC]?", lambda: _decimal(self._sample("W").power_w))
        commands.setting("[SOURce:]INPut[:STATe]", self._set_input, lambda: str(int(self.terminals.output_on)))
        names = dict(zip(_FUNCTIONS, model.function_names, strict=True))
        commands.setting("[SOURce:]FUNCtion", self._set_function, lambda: names[self._function])
        for function in _FUNCTIONS:
            self._define_level(function)
        commands.setting(model.range_header, self._set_range, lambda: f"{self._range_a:g}")
        commands.setting(model.floor_header, self._set_floor, lambda: _decimal(self._floor_v))
        commands.query("[SOURce:]FUNCtion:MODE?", lambda: self._mode)
        if model.sets_mode:
            commands.command("[SOURce:]FUNCtion:MODE", self._set_mode)
        for name, header in self._switch_headers.items():
            self._define_switch(name, header)
        commands.stored(model.sense_header, "0", scpi.boolean)
        commands.command("*RST", self._reset)
        if model.reports_trips:
            commands.query("STATus:QUEStionable:CONDition?", lambda: str(self._trips))
        if model.needs_remote:
            commands.command("SYSTem:REMote", lambda _: setattr(self, "_remote", True))
            commands.command("SYSTem:LOCal", lambda _: setattr(self, "_remote", False))

    def _define_level(self, function: str) -> None:
        def write(text: str) -> None:
            self._require_remote()
            bounds = {
                "CURR": (0, self._range_a),
                "VOLT": (0, MAX_VOLTAGE_V),
                "RES": (0.05, MAX_RESISTANCE_OHM),
                "POW": (0, self._model.rated_w),
            }
            self._levels[function] = scpi.number(text, *bounds[function])
            self._regulate()

        header = f"[SOURce:]{_FUNCTIONS[function]}[:LEVel][:IMMediate][:AMPLitude]"
        self.commands.setting(header, write, lambda: _decimal(self._levels[function]))

    def _define_switch(self, name: str, header: str) -> None:
        def write(text: str) -> None:
            self._require_remote()
            self._switches[name] = scpi.boolean(text)
            self._regulate()

        self.commands.setting(header, write, lambda: str(int(self._switches[name])))

    def _require_remote(self) -> None:
        if not self._remote:
            raise ScpiError(scpi.SETTINGS_CONFLICT)

    def _reset(self, _: str) -> None:
        self._set_input("OFF")
        self._restore_defaults()

    def _set_input(self, text: str) -> None:
        self._require_remote()
        if on := scpi.boolean(text):
            self._trips = 0
            self._regulate()
        self.set_output(on)

    def _set_function(self, text: str) -> None:
        self._require_remote()
        self._function = scpi.keyword(text, *_FUNCTIONS.values())
        if not self._model.sets_mode:
            self._mode = self._plain_mode
        self._regulate()

    def _set_mode(self, text: str) -> None:
        self._require_remote()
        mode = scpi.keyword(text, *self._model.modes)
        if mode != self._plain_mode or not self._model.keeps_mode:
            self._mode = mode
        self._regulate()

    def _set_floor(self, text: str) -> None:
        self._require_remote()
        self._floor_v = scpi.number(text, 0, MAX_VOLTAGE_V)
        self._regulate()

    def _set_range(self, text: str) -> None:
        self._require_remote()
        needed_a = scpi.number(text, 0, self._model.ranges_a[-1])
        self._range_a = min(range_a for range_a in self._model.ranges_a if range_a >= needed_a)
        self._levels["CURR"] = min(self._levels["CURR"], self._range_a)
        self._regulate()

    def _regulate(self) -> None:
        self._regulating = True
        level = self._levels[self._function]
        if self._switches.get("short"):
            self.set_current(self._range_a)
        elif self._mode != self._plain_mode or self._switches.get("transient"):
            self.set_current(PROGRAM_CURRENT_A)
        elif self._function == "CURR":
            # A real load chatters at its floor. On average that is a taper.
            has_floor = level and self._floor_v and not self._switches.get("latch")
            self.set_current(level, self._floor_v if has_floor else None)
        elif self._function == "VOLT":
            self.set_current(self._range_a, level)
        elif (voltage_v := self.sampler.read().voltage_v) > 0:
            self.set_current(min(voltage_v / level if self._function == "RES" else level / voltage_v, self._range_a))

    def _sample(self, value: str) -> Sample:
        sample = self.sampler.read([value])
        if sample.current_a < 0:
            sample = sample._replace(current_a=0.0)
        # A scenario's own load may be beyond this model's rating.
        if self._regulating and self.terminals.output_on:
            self._trips = OVER_VOLTAGE * (sample.voltage_v > MAX_VOLTAGE_V)
            self._trips |= OVER_POWER * (sample.power_w > 1.05 * self._model.rated_w)
            if self._trips:
                self.set_output(False)
            elif self._function in ("RES", "POW"):
                self._regulate()
        return sample


def _decimal(value: float) -> str:
    return f"{scpi.NOT_MEASURED:E}" if math.isnan(value) else f"{value:.6f}"
