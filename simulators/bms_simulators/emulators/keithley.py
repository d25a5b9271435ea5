"""Keithley 2400 SourceMeter. It counts current out of its terminals, which charges, as positive."""

import math

from bms_simulators.emulators import scpi
from bms_simulators.emulators.instrument import Setup
from bms_simulators.emulators.scpi import ScpiError, ScpiInstrument

MAX_CURRENT_A, MAX_VOLTAGE_V = 1.05, 210.0
OFF_STATE_DRAIN_A = 0.005 * MAX_CURRENT_A
OUTPUT_IS_OFF = (803, "Not permitted with OUTPUT off")
FRONT_AND_AUTO_OHMS, IN_COMPLIANCE = 1 << 2 | 1 << 10, 1 << 3
MEASURING = {"VOLT": 1 << 11, "CURR": 1 << 12, "RES": 1 << 13}
SOURCING = {"VOLT": 1 << 14, "CURR": 1 << 15}
_ELEMENTS = ("VOLT", "CURR", "RES", "TIME", "STAT")
_FUNCTIONS = {"VOLT": "VOLTage[:DC]", "CURR": "CURRent[:DC]", "RES": "RESistance"}
_HIGHEST = {"VOLT": MAX_VOLTAGE_V, "CURR": MAX_CURRENT_A}


class Keithley2400(ScpiInstrument):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, "KEITHLEY INSTRUMENTS INC.,MODEL 2400,EMULATED,C30")
        self._restore_defaults()
        # As an operator leaves it for a battery: sourcing current, and measuring that and the voltage.
        self._source, self._measuring = "CURR", {"VOLT", "CURR"}
        self._regulating = False  # until then, the load is the scenario's
        self._draining = False  # off, as far as the instrument says
        self._define_commands()

    @property
    def _on(self) -> bool:
        return self.terminals.output_on and not self._draining

    def _restore_defaults(self) -> None:
        self._source, self._measuring = "VOLT", {"CURR"}
        self._levels = {"VOLT": 0.0, "CURR": 0.0}
        self._compliance = {"VOLT": 21.0, "CURR": 105e-6}
        self._off_state = "NORM"
        self._elements = set(_ELEMENTS)

    def _define_commands(self) -> None:
        commands = self.commands
        commands.query("READ?", lambda: self._read("all"))
        commands.query("MEASure?", lambda: self._measure(None))
        commands.setting("OUTPut[1][:STATe]", lambda text: self._switch(scpi.boolean(text)), lambda: str(int(self._on)))
        commands.setting("OUTPut[1]:SMODe", self._set_off_state, lambda: self._off_state)
        commands.setting("SOURce[1]:FUNCtion[:MODE]", self._set_source, lambda: self._source)
        commands.setting(
            "FORMat:ELEMents[:SENSe]",
            self._set_elements,
            lambda: ",".join(element for element in _ELEMENTS if element in self._elements),
        )
        commands.setting(
            "[SENSe[1]:]FUNCtion[:ON]",
            lambda text: self._measuring.update(_functions_in(text)),
            lambda: ",".join(f'"{name}"' if name == "RES" else f'"{name}:DC"' for name in sorted(self._measuring)),
        )
        commands.command("[SENSe[1]:]FUNCtion:OFF", lambda text: self._measuring.difference_update(_functions_in(text)))
        commands.command("[SENSe[1]:]FUNCtion[:ON]:ALL", lambda _: self._measuring.update(_FUNCTIONS))
        commands.command("[SENSe[1]:]FUNCtion:OFF:ALL", lambda _: self._measuring.clear())
        commands.command("*RST", self._reset)
        commands.command("ABORt", lambda _: None)
        commands.stored("[SENSe[1]:]FUNCtion:CONCurrent", "1", scpi.boolean)
        commands.stored("SYSTem:RSENse", "0", scpi.boolean)
        commands.stored("ROUTe:TERMinals", "FRON", lambda text: scpi.keyword(text, "FRONt", "REAR"))
        commands.stored("[SENSe[1]:]RESistance:MODE", "AUTO", lambda text: scpi.keyword(text, "MANual", "AUTO"))
        for function in _FUNCTIONS:
            self._define_function(function)

    def _define_function(self, function: str) -> None:
        commands, sense = self.commands, f"[SENSe[1]:]{_FUNCTIONS[function]}"
        commands.query(f"MEASure:{_FUNCTIONS[function]}?", lambda: self._measure(function))
        commands.stored(f"{sense}:RANGe:AUTO", "1", scpi.boolean)
        commands.stored(f"{sense}:NPLCycles", "1", lambda text: scpi.number(text, 0.01, 10))
        if function == "RES":
            return
        source, highest = f"SOURce[1]:{_FUNCTIONS[function].removesuffix('[:DC]')}", _HIGHEST[function]

        def parse(text: str) -> float:
            return scpi.number(text, -highest, highest)

        def set_level(text: str) -> None:
            self._levels[function] = parse(text)
            self._regulate()

        def set_compliance(text: str) -> None:
            self._compliance[function] = abs(parse(text))
            self._regulate()

        commands.setting(f"{source}[:LEVel][:IMMediate][:AMPLitude]", set_level, lambda: _real(self._levels[function]))
        commands.setting(f"{sense}:PROTection[:LEVel]", set_compliance, lambda: _real(self._compliance[function]))
        commands.stored(f"{source}:MODE", "FIX", lambda text: scpi.keyword(text, "FIXed"))
        commands.stored(f"{source}:RANGe:AUTO", "1", scpi.boolean)
        commands.stored(f"{source}:RANGe", str(highest), parse)
        commands.stored(f"{sense}:RANGe[:UPPer]", str(highest), parse)

    def _reset(self, _: str) -> None:
        self._restore_defaults()
        self._switch(False)

    def _set_source(self, text: str) -> None:
        self._source = scpi.keyword(text, "VOLTage", "CURRent")
        self._regulate()

    def _set_elements(self, text: str) -> None:
        choices = ("VOLTage", "CURRent", "RESistance", "TIME", "STATus")
        self._elements = {scpi.keyword(part, *choices) for part in text.split(",")}

    def _set_off_state(self, text: str) -> None:
        self._off_state = scpi.keyword(text, "HIMPedance", "NORMal", "ZERO", "GUARd")
        if not self._on:
            self._switch(False)

    def _switch(self, on: bool) -> None:
        # NORM and ZERO leave a 0 V source on the terminals.
        self._draining = not on and self._off_state in ("NORM", "ZERO")
        if self._draining:
            self.set_current(OFF_STATE_DRAIN_A)
        self.set_output(on or self._draining)
        self._regulate()

    def _regulate(self) -> None:
        if not self._on:
            return
        self._regulating = True
        self.set_current(0.0)
        cell_v = self.sampler.read().voltage_v
        if self._source == "CURR" and cell_v > self._compliance["VOLT"]:
            self.set_current(MAX_CURRENT_A, self._compliance["VOLT"])  # in compliance it is a voltage source
        elif self._source == "CURR":
            # The voltage limit is a magnitude, so it puts no floor under a discharge.
            self.set_current(-self._levels["CURR"], self._compliance["VOLT"] if self._levels["CURR"] > 0 else None)
        else:
            sink = cell_v > self._levels["VOLT"]
            self.set_current(self._compliance["CURR"] * (1 if sink else -1), self._levels["VOLT"])

    def _measure(self, function: str | None) -> str:
        """Unlike `:READ?`, this switches the output on."""
        if function is not None:
            self._measuring.add(function)
        if not self._on:
            self._switch(True)
        return self._read(function or "all")

    def _read(self, wanted: str) -> str:
        if not self._on:
            raise ScpiError(OUTPUT_IS_OFF)
        sample = self.sampler.read([wanted])
        voltage_v, current_a = sample.voltage_v, 0 - sample.current_a
        measured = {"VOLT": voltage_v, "CURR": current_a, "RES": voltage_v / current_a if current_a else math.nan}
        values = {self._source: self._levels[self._source]} | {name: measured[name] for name in self._measuring}
        status = FRONT_AND_AUTO_OHMS | SOURCING[self._source] | sum(MEASURING[name] for name in self._measuring)
        limited = "VOLT" if self._source == "CURR" else "CURR"
        if self._regulating and abs(measured[limited]) >= 0.999 * self._compliance[limited]:
            status |= IN_COMPLIANCE
        values |= {"TIME": sample.time_s, "STAT": status}
        return ",".join(_real(values.get(element, math.nan)) for element in _ELEMENTS if element in self._elements)


def _functions_in(text: str) -> set[str]:
    return {scpi.keyword(part, *_FUNCTIONS.values()) for part in text.split(",")}


def _real(value: float) -> str:
    return f"{scpi.NOT_MEASURED if math.isnan(value) else value:+.6E}"
