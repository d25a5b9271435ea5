"""SCPI electronic loads. They only sink, and count that as positive."""

import math
from dataclasses import dataclass

from pydantic import Field

from bms_simulators.emulators import scpi
from bms_simulators.emulators.instrument import Options, Setup
from bms_simulators.emulators.sampler import Sample
from bms_simulators.emulators.scpi import ScpiError, ScpiInstrument

MAX_VOLTAGE_V = 150.0
MAX_RESISTANCE_OHM = 15000.0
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
    serial_terminator="\r\n",
)
SIGLENT_SDL1020X = LoadModel(
    identity="Siglent Technologies,SDL1020X,EMULATED,1.1.1",
    rated_w=200,
    ranges_a=(5, 30),
    range_header="[SOURce:]CURRent:IRANGe",
    sense_header="SYSTem:SENSe[:STATe]",
    function_names=("CURRENT", "VOLTAGE", "RESISTANCE", "POWER"),
    reports_trips=False,
)
BK_8600 = LoadModel(
    identity="B&K PRECISION, 8600, EMULATED, 1.00",
    rated_w=150,
    ranges_a=(30,),
    range_header="[SOURce:]CURRent:RANGe",
    sense_header="[SOURce:]REMote:SENSe[:STATe]",
    function_names=("CURRENT", "VOLTAGE", "RESISTANCE", "POWER"),
    needs_remote=True,
)


class _Options(Options):
    drop_every: int | None = Field(None, ge=1)  # loses each nth line that sets something, as a Siglent can


class Load(ScpiInstrument):
    def __init__(self, model: LoadModel, setup: Setup) -> None:
        super().__init__(setup, model.identity)
        self.serial_terminator = model.serial_terminator
        self._model = model
        self._drop_every = setup.options(_Options).drop_every
        self._setters_heard = 0
        self._remote = not model.needs_remote
        self._regulating = False  # until then, the load is the scenario's
        self._trips = 0
        self._restore_defaults()
        self._define_commands()

    def execute(self, line: str) -> str | None:
        if self._drop_every and line and "?" not in line:
            self._setters_heard += 1
            if self._setters_heard % self._drop_every == 0:
                return None
        return super().execute(line)

    def _restore_defaults(self) -> None:
        self._function = "CURR"
        self._range_a = self._model.ranges_a[0]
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
        if self._function == "CURR":
            self.set_current(level)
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
