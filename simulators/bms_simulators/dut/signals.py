"""The signals of a device's report, each read by one of the daemon's own drivers.

A driver's reading has no place for switches. So each signal gets a device of its own, on the shared link, whose only
field is that signal.
"""

import asyncio
import json
from dataclasses import dataclass, replace
from typing import Any

from bms_drivers import Device, DeviceError, InputError, Reading, modbus, registry, scpi
from bms_drivers.settings import DeviceContext, DeviceSettings
from bms_drivers.toml_file import validate
from bms_simulators.dut import relay
from bms_simulators.dut.answer import EXACT_BITS, SIGNALS, SWITCHES
from bms_simulators.dut.settings import DutSettings

TIME, SOC = "time_s", "reported_soc"
STREAMS = ("lines", "mqtt")
SHARE_A_LINK = ("lines", "can")
RETRY_S = 0.05
HIGHEST_BIT = EXACT_BITS - 1

_CARRIERS = dict.fromkeys(SIGNALS, "voltage_v") | {TIME: TIME, "balancing": "cell_voltage_v"}


@dataclass
class Signal:
    name: str
    carrier: str  # the field of a reading that holds it
    device: Device
    bit: int | None = None
    trouble: str | None = None  # why the last read failed
    relay_port: str = ""
    source: str = "the bench looks where the report's profile has it"  # for a message that it is missing

    async def read(self) -> Reading:
        """Tries until it succeeds: the caller knows how long the device may take."""
        while True:
            try:
                reading = await self.device.read()
            except DeviceError as error:
                self.trouble = str(error).replace(self.carrier, self.name)
                if self.relay_port:
                    self.trouble = self.trouble.replace(self.relay_port, relay.NAME)
                await asyncio.sleep(RETRY_S)
            else:
                self.trouble = None
                return reading

    def value(self, reading: Reading) -> Any:
        value = getattr(reading, self.carrier)
        if isinstance(value, tuple):
            return value if value and None not in value else None
        if value is None or self.bit is None or abs(value) >= 2**EXACT_BITS:  # whose low bits are lost, so it fails
            return value
        return round(value) >> self.bit & 1


def open_signals(settings: DutSettings, own_port: str) -> dict[str, Signal]:
    """The first table gives the SOC, and the time that lock-step needs, unless another names them."""
    base = DeviceContext(settings.path, (), settings.cell, settings.cells, settings.period_s)
    reports = [
        _Report(table, settings, own_port, replace(base, key=("report", *[str(index)] * (len(settings.report) > 1))))
        for index, table in enumerate(settings.report)
    ]
    signals = {}
    for report in reports:
        for name in report.fields:
            if name in signals:
                raise report.context.error(f"fields.{name}", "an earlier table has this signal too. Keep one.")
            signals[name] = report.open_named(name)
    for name, is_needed in ((SOC, settings.reports_soc), (TIME, settings.lock_step)):
        if is_needed and name not in signals:
            signals[name] = reports[0].open_unnamed(name)
    return {name: replace(signal, relay_port=own_port) for name, signal in signals.items()}


class _Report:
    """One `[report]`: a device table, whose `fields` are signals."""

    def __init__(self, table: DeviceSettings, settings: DutSettings, own_port: str, context: DeviceContext) -> None:
        self.context = context
        self._keys = table.model_dump(exclude_none=True)
        self.fields: dict[str, Any] = self._keys.pop("fields", {})
        if not isinstance(self.fields, dict) or not all(isinstance(source, dict) for source in self.fields.values()):
            raise context.error("fields", 'give a table for each signal, such as charge_on = { key = "chg" }.')
        for name in self.fields.keys() - _CARRIERS.keys():
            raise context.error(f"fields.{name}", f"unknown signal. Give any of {', '.join(_CARRIERS)}.")
        if "balancing_mask" in self.fields and settings.cells > EXACT_BITS:
            raise context.error(
                "fields.balancing_mask",
                f"a report's number holds only {EXACT_BITS} cells. Give fields.balancing, with a flag for each cell.",
            )
        try:
            self._profile = profile = registry.load_profile(table.profile, settings.folder)
        except InputError as error:
            raise context.error("profile", str(error)) from None
        self._driver = profile["driver"] if isinstance(profile, dict) else profile.driver if profile else table.profile
        if self._driver == "can" and settings.lock_step:  # a busy machine must not make the driver drop a value
            self._keys.setdefault("max_age_s", max(settings.timeout_s, settings.start_timeout_s))
        if self._driver in SHARE_A_LINK and settings.front_end and table.port is None:
            self._keys |= {"port": own_port}
            self._keys.setdefault("timeout_s", 2 * settings.longest_silence_s)  # the bench's own comes first

    def open_unnamed(self, name: str) -> Signal:
        """A stream has it under its own name, and any other device in its profile."""
        if self._profile is None and self._driver in STREAMS:
            return self.open_named(name)
        if self._profile is None and self._driver == "can":
            raise self.context.error(f"fields.{name}", 'missing. Name its signal in the DBC: { signal = "..." }.')
        return Signal(name, name, registry.open_device(DeviceSettings(**self._keys), self.context))

    def open_named(self, name: str) -> Signal:
        source, carrier = dict(self.fields.get(name, {})), _CARRIERS[name]
        bit = source.pop("bit", None)
        if bit is not None and not (type(bit) is int and 0 <= bit <= HIGHEST_BIT):
            raise self.context.error(f"fields.{name}.bit", f"give a whole number from 0 to {HIGHEST_BIT}.")
        fields = {carrier: source}
        if self._driver in STREAMS:  # each line also says which sample it answers
            known = self._profile.get("fields", {}) if isinstance(self._profile, dict) else {}
            source = {"key": name} | source
            flags = {"boolean": name in (*SWITCHES, "balancing")}
            fields = {TIME: self.fields.get(TIME, known.get(TIME, {})), carrier: flags | source}
        keys = ", ".join(f"{key} = {json.dumps(value, default=str)}" for key, value in source.items())
        place = f"the bench looks for {{ {keys} }}. Check {'.'.join(self.context.key)}.fields.{name}"
        try:
            return Signal(name, carrier, self._open(fields), bit, source=place)
        except InputError as error:
            raise InputError(str(error).replace(f"fields.{carrier}", f"fields.{name}")) from None

    def _open(self, fields: dict[str, Any]) -> Device:
        profile, context = self._profile, self.context
        if profile is None or isinstance(profile, dict):
            return registry.open_device(DeviceSettings(**self._keys, fields=fields), context)
        changed = dict(profile) | {"fields": fields, "control": None}
        narrowed: Any = validate(type(profile), changed, context.config_path, context.key)
        make = modbus.DRIVER if self._driver == "modbus" else scpi.DRIVER
        return make(DeviceSettings(**self._keys), narrowed, context)
