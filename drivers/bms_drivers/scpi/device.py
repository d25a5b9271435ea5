"""A SCPI instrument, polled as its profile says."""

from collections.abc import Sequence

from bms_drivers.device import Reading
from bms_drivers.links.session import Session
from bms_drivers.links.settings import SerialLine, endpoint_of
from bms_drivers.polled import PolledDevice
from bms_drivers.profile import scaled
from bms_drivers.scpi.client import Client
from bms_drivers.scpi.framing import SCPI, Number
from bms_drivers.scpi.output import ScpiOutput
from bms_drivers.scpi.profile import Measurement, ScpiLink, ScpiProfile
from bms_drivers.settings import DeviceContext, DeviceSettings

UNITS = {"voltage_v": "V", "cell_voltage_v": "V", "current_a": "A", "temperature_c": "C", "time_s": "s"}


class ScpiDevice(PolledDevice):
    """Any SCPI instrument, from a profile file."""

    def __init__(self, settings: DeviceSettings, profile: ScpiProfile, context: DeviceContext) -> None:
        link = context.options(ScpiLink, settings, profile.link.model_dump())
        endpoint = endpoint_of(settings.port, link, context)
        terminator = link.terminator
        if isinstance(endpoint, SerialLine) and "terminator" not in settings.model_fields_set:
            terminator = profile.serial_terminator or terminator
        self._only_if = profile.only_if
        self._fields: dict[str, Measurement] = {key: field for key, field in profile.fields if field}
        first_query = profile.only_if or next(iter(self._fields.values())).query
        self._client = Client(Session(endpoint, SCPI, link, context), terminator, first_query)
        super().__init__(self._client.session, ScpiOutput(self._client, profile.control) if profile.control else None)
        self.has_thermometer = None if "temperature_c" in self._fields else False

    async def read(self) -> Reading:
        replies: dict[str, list[Number]] = {}
        found: dict[str, Sequence[float | None]] = {}
        async with self._session:  # one turn, so that the output cannot be switched off between the queries
            if self._only_if and not await self._client.number(self._only_if):
                return Reading(current_a=0.0)
            for key, field in self._fields.items():
                if field.query not in replies:
                    replies[field.query] = await self._client.numbers(field.query)
                found[key] = self._decode(key, field, replies[field.query])
        cell_voltage_v = tuple(found.pop("cell_voltage_v", ()))
        return Reading(**{key: values[0] for key, values in found.items()}, cell_voltage_v=cell_voltage_v)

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
