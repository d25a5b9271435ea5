"""A SCPI instrument, polled as its profile says."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

from bms_drivers.device import Reading
from bms_drivers.errors import DeviceError
from bms_drivers.links.session import Session
from bms_drivers.links.settings import SerialLine, endpoint_of
from bms_drivers.polled import PolledDevice
from bms_drivers.profile import scaled
from bms_drivers.scpi.client import Client
from bms_drivers.scpi.compliance import ComplianceOutput
from bms_drivers.scpi.framing import SCPI, Number
from bms_drivers.scpi.output import ScpiOutput
from bms_drivers.scpi.profile import Control, Measurement, ScpiOptions, ScpiProfile
from bms_drivers.settings import DeviceContext, DeviceSettings

UNITS = {
    "reported_soc": "%",
    "voltage_v": "V",
    "cell_voltage_v": "V",
    "current_a": "A",
    "temperature_c": "C",
    "time_s": "s",
}
CLAMP_NOISE_A = 0.001
SOC_RETRY_S = 30.0  # each try that goes unanswered holds a poll up for a time-out

log = logging.getLogger(__name__)


class ScpiDevice(PolledDevice):
    """Any SCPI instrument, from a profile file."""

    def __init__(self, settings: DeviceSettings, profile: ScpiProfile, context: DeviceContext) -> None:
        link = context.options(ScpiOptions, settings, profile.link.model_dump())
        endpoint = endpoint_of(settings.port, link, context)
        terminator = link.terminator
        if isinstance(endpoint, SerialLine) and "terminator" not in settings.model_fields_set:
            terminator = profile.serial_terminator or terminator
        self._only_if = profile.only_if
        self._fields: dict[str, Measurement] = {key: field for key, field in profile.fields if field}
        self._soc = self._fields.pop("reported_soc", None) if len(self._fields) > 1 else None
        self._soc_failed_s = -math.inf
        self._monotonic_s = context.monotonic_s
        first_query = profile.only_if or next(iter(self._fields.values())).query
        self._client = Client(Session(endpoint, SCPI, link, context), terminator, first_query)
        _check_range(link.range_a, profile.control, context)
        super().__init__(self._client.session, self._output_for(profile.control, link.range_a))
        self._clamped = profile.clamped
        self._was_dragged_down = False
        self.has_thermometer = None if "temperature_c" in self._fields else False

    def _output_for(self, control: Control | None, range_a: float | None) -> ScpiOutput | None:
        if control and control.compliance:
            return ComplianceOutput(self._client, control, range_a, self._measure)
        return ScpiOutput(self._client, control, range_a) if control else None

    async def read(self) -> Reading:
        async with self._session:  # one turn, so that the output cannot be switched off between the queries
            return await self._measure()

    async def _measure(self) -> Reading:
        if self._only_if and not await self._client.number(self._only_if):
            return Reading(current_a=0.0)
        replies: dict[str, list[Number]] = {}
        found: dict[str, Sequence[float | None]] = {}
        for key, field in self._fields.items():
            if field.query not in replies:
                replies[field.query] = await self._client.numbers(field.query)
            found[key] = self._decode(key, field, replies[field.query])
        if self._soc:
            found["reported_soc"] = [await self._read_soc(self._soc, replies)]
        cell_voltage_v = tuple(found.pop("cell_voltage_v", ()))
        reading = Reading(**{key: values[0] for key, values in found.items()}, cell_voltage_v=cell_voltage_v)
        return replace(reading, voltage_v=None) if self._is_dragged_down(reading, replies) else reading

    async def _read_soc(self, field: Measurement, replies: dict[str, list[Number]]) -> float | None:
        """Beside other fields, a SOC that cannot be had costs only itself."""
        if self._monotonic_s() - self._soc_failed_s < SOC_RETRY_S:
            return None
        try:
            reply = replies.get(field.query) or await self._client.numbers(field.query)
            return self._decode("reported_soc", field, reply)[0]
        except DeviceError as error:
            if self._soc_failed_s == -math.inf:
                log.warning("%s The other values are still read, without reported_soc.", error)
            self._soc_failed_s = self._monotonic_s()
            return None

    def _is_dragged_down(self, reading: Reading, replies: dict[str, list[Number]]) -> bool:
        """A clamp that tapers a charge is ordinary. One that draws current hides a cell that is above it."""
        if not (clamped := self._clamped):
            return False
        reply = replies[self._fields["voltage_v"].query]
        status = reply[clamped.index].value if clamped.index < len(reply) else None
        is_clamped = status is not None and int(status) & clamped.mask == clamped.bits
        is_dragged_down = is_clamped and (reading.current_a is None or reading.current_a > CLAMP_NOISE_A)
        if is_dragged_down and not self._was_dragged_down:
            log.warning(
                "%s: the cell is above the instrument's voltage compliance, which is draining it. "
                "Switch off, and check the cell and the limits.",
                self._session.name,
            )
        self._was_dragged_down = is_dragged_down
        return is_dragged_down

    def _decode(self, key: str, field: Measurement, reply: list[Number]) -> list[float | None]:
        first, is_list = field.index or 0, key == "cell_voltage_v"
        items = field.items or (1 if field.index is None and not is_list else None)
        if first >= len(reply) or items not in (None, len(reply)):
            raise self._client.misfit(
                field.query,
                f"has {len(reply)} items, which does not fit fields.{key}. "
                "Check that field's index, and the instrument's reply format.",
            )
        numbers = reply[first:] if is_list else reply[first : first + 1]
        for number in numbers:
            if number.unit not in (None, UNITS[key]):
                raise self._client.misfit(field.query, f"is in {number.unit}, which does not fit fields.{key}.")
        return [
            None if value is None or value in field.invalid else scaled(value, field.scale) + field.offset
            for value, _ in numbers
        ]


def _check_range(range_a: float | None, control: Control | None, context: DeviceContext) -> None:
    tops_a = control.range.tops_a if control and control.range else ()
    if range_a is not None and range_a not in tops_a:
        choices = " or ".join(f"{top_a:g}" for top_a in tops_a)
        raise context.error("range_a", f"must be {choices}." if tops_a else "this profile has no ranges. Remove it.")
