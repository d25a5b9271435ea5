"""A Modbus instrument, polled as its profile says."""

import logging
from dataclasses import replace

from bms_drivers.device import MAX_CELLS, Reading
from bms_drivers.errors import DeviceError
from bms_drivers.links.session import Session
from bms_drivers.links.settings import SerialLine, endpoint_of
from bms_drivers.modbus.client import Client, RefusedError
from bms_drivers.modbus.decoding import Decoder, with_model
from bms_drivers.modbus.framing import MBAP, RTU
from bms_drivers.modbus.output import ModbusOutput
from bms_drivers.modbus.profile import ModbusLink, ModbusProfile, Register
from bms_drivers.modbus.registers import Values, bit_of
from bms_drivers.modbus.resending import Resender
from bms_drivers.polled import PolledDevice
from bms_drivers.profile import PositiveCurrent, required_sign
from bms_drivers.settings import DeviceContext, DeviceSettings

RTU_GAP_BITS = 3.5 * 11
MIN_RTU_GAP_S = 0.00175
NO_SUCH_REGISTERS = (2, 3)  # the exceptions for an illegal address, and for an illegal count

log = logging.getLogger(__name__)


class ModbusOptions(ModbusLink):
    positive_current: PositiveCurrent | None = None


class ModbusDevice(PolledDevice):
    """Any Modbus TCP or RTU instrument, from a profile file."""

    def __init__(self, settings: DeviceSettings, profile: ModbusProfile, context: DeviceContext) -> None:
        options = context.options(ModbusOptions, settings, profile.link.model_dump())
        self._sign = _current_sign(profile, options, context)
        self._client = open_client(settings.port, options, context, anchor=next(iter(profile.fields.given().values())))
        session = self._client.session
        self._output = ModbusOutput(self._client, profile, profile.control) if profile.control else None
        super().__init__(session, self._output)
        self.has_thermometer = None if profile.fields.temperature_c else False
        self._profile = profile
        self._cells = context.cells
        self._constants: Values = {}
        self._decoder: Decoder | None = None
        self._compiled_at_fault = 0
        self._warned_of: set[int] = set()

    async def read(self) -> Reading:
        async with self._session:
            decoder = self._decoder
            if decoder is None or self._compiled_at_fault != self._session.faults:
                decoder = await self._compile()
            try:
                reading = await self._poll(decoder) or await self._poll(decoder)
            except RefusedError as error:
                reading = await self._poll_without_soc(error)
        if reading is None:
            names = ", ".join(decoder.watched_names)
            raise DeviceError(f"{self._session.name}: {names} kept changing during the poll, so it was discarded.")
        if self._output:
            self._output.note_current(reading.current_a)
        return reading

    async def _compile(self) -> Decoder:
        """After a fault another instrument may be there, with other ratings or other cells."""
        profile, faults = self._profile, self._session.faults
        constants = {
            name: bit_of(helper, await self._client.read_value(helper))
            for name, helper in profile.registers.items()
            if helper.once
        }
        if self._decoder is None or constants != self._constants:
            self._decoder = Decoder(profile, self._cell_slots(constants), self._cells, self._sign)
        self._constants, self._compiled_at_fault = constants, faults
        return self._decoder

    async def _poll_without_soc(self, error: RefusedError) -> Reading | None:
        """Firmware that lacks the SOC's register refuses the whole request that spans it."""
        fields = self._profile.fields
        if error.code not in NO_SUCH_REGISTERS or not fields.reported_soc or len(fields.given()) == 1:
            raise error
        profile = self._profile.model_copy(update={"fields": fields.model_copy(update={"reported_soc": None})})
        decoder = Decoder(profile, self._cell_slots(self._constants), self._cells, self._sign)
        reading = await self._poll(decoder)
        self._profile, self._decoder = profile, decoder
        log.warning("%s It is read without reported_soc from now on.", error)
        return reading

    def _cell_slots(self, constants: Values) -> int:
        cells = self._profile.fields.cell_voltage_v
        if cells is None:
            return 0
        count = constants[cells.count] if isinstance(cells.count, str) else cells.count
        if not (0 <= count <= MAX_CELLS and self._profile.fits(cells, int(count))):
            raise DeviceError(f"{self._session.name}: it claims to have {count:g} cells. Is the profile right?")
        return int(count)

    async def _poll(self, decoder: Decoder) -> Reading | None:
        """None if a scale or a sign changed between two of the requests."""
        replies = [b""] * len(decoder.blocks)
        refused = []
        for index in decoder.order:
            if self._session.is_in_the_way:
                await self._session.make_way()
            try:
                replies[index] = await self._client.read(decoder.blocks[index])
            except RefusedError as error:
                if index in decoder.vital_blocks:
                    raise
                replies[index] = bytes(2 * decoder.blocks[index].size)
                refused.append(index)
                self._warn_once(index, error)
        data = b"".join(replies)
        values = decoder.values(data, self._constants)
        reading = decoder.reading(data, with_model(self._profile, values, self._session.name), refused)
        if not decoder.watched_blocks:
            return reading
        for index in decoder.watched_blocks:
            replies[index] = await self._client.read(decoder.blocks[index])
        after = decoder.values(b"".join(replies), self._constants)
        if changed := [name for name in decoder.watched_names if values[name] != after[name]]:
            return replace(reading, current_a=0.0) if decoder.is_flicker_at_rest(data, changed) else None
        return reading

    def _warn_once(self, index: int, error: RefusedError) -> None:
        if index not in self._warned_of:
            self._warned_of.add(index)
            log.warning("%s The other values are still read.", error)


def open_client(port: str | None, link: ModbusLink, context: DeviceContext, anchor: Register) -> Client:
    endpoint = endpoint_of(port, link, context)
    is_rtu = link.framing == "rtu"
    if isinstance(endpoint, SerialLine):
        if link.framing == "tcp":
            raise context.error("framing", 'a serial port carries only "rtu". Remove this key.')
        is_rtu = True
        link = link.model_copy(update={"gap_s": max(link.gap_s, RTU_GAP_BITS / endpoint.baud, MIN_RTU_GAP_S)})
    session = Session(endpoint, RTU if is_rtu else MBAP, link, context, link.address)
    resender = Resender(session, link.resend_after_s, link.timeout_s) if link.resend_after_s else None
    return Client(session, link.address, is_rtu, anchor, resender)


def _current_sign(profile: ModbusProfile, options: ModbusOptions, context: DeviceContext) -> float:
    if profile.sign_from_config:
        return required_sign(options.positive_current, "This device does not tell the current's direction.", context)
    if options.positive_current:
        raise context.error(
            "positive_current",
            "this profile knows the sign. For a shunt that is wired backwards, set calibration.current_gain = -1.",
        )
    return 1.0
