"""Maccor cyclers, through the JSON port of MacNet."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bms_drivers.cyclers.channel import CyclerChannel
from bms_drivers.cyclers.cycler import Cycler, Status, finite, whole
from bms_drivers.cyclers.link import Make
from bms_drivers.cyclers.maccor_json import Call, JsonFramer, Message, list_in, result_of
from bms_drivers.cyclers.settings import MAX_CHANNEL, Login, NumberedOptions
from bms_drivers.cyclers.sign import Mode, SignCheck
from bms_drivers.errors import DeviceError
from bms_drivers.links.settings import TcpAddress
from bms_drivers.settings import DeviceContext, DeviceSettings

SYSTEM, ONE_CHANNEL, AUX_VALUES, AUX_UNITS, SUSPEND = (1, 2), (4, 7), (4, 4), (4, 5), (6, 3)
# The states are read on both sides of the currents, since they give the direction.
COLUMNS = (((4, 9), "TestTimes"), ((4, 1), "Status"), ((4, 2), "Voltage"), ((4, 3), "Current"), ((4, 1), "Status"))
MAX_BLOCK = 128
THERMOMETERS_PER_POLL = 32  # each takes a request of its own

# By RF1. The second and third of each direction are its external and pulsed steps.
MODES: Mapping[int | None, Mode] = {
    **dict.fromkeys((1, 8, 19), "charge"),
    **dict.fromkeys((2, 9, 20), "discharge"),
    4: "rest",
}
# By Stat. Any that is in neither counts as running.
AT_A_STAND = {0: "available", 1: "selected", 3: "suspended", 4: "completed", 5: "problem"}
DEAD = {6: "not available", 9: "power failure", 10: "no controller", 11: "shut down"}  # its values are no measurements
CELSIUS, FAHRENHEIT, KELVIN = ("c", "degc"), ("f", "degf"), ("k", "degk")
LEAST_K = 150  # less is in degC, from a thermocouple of type K


@dataclass
class _AuxInputs:
    units: list[str]
    values: list[float | None] = field(default_factory=list)
    read_in_poll: int = 0

    def having(self, *units: str) -> list[float | None]:
        return [value for unit, value in zip(self.units, self.values, strict=False) if unit in units]

    def temperatures_c(self) -> list[float]:
        return [
            *(value for value in self.having(*CELSIUS) if value is not None),
            *((value - 32) / 1.8 for value in self.having(*FAHRENHEIT) if value is not None),
            *(value - 273.15 * (value >= LEAST_K) for value in self.having(*KELVIN) if value is not None),
        ]


class Maccor(Cycler[int, Message]):
    make = Make("MacNet's JSON", 57570, JsonFramer, "Is MacTest running, with this JSON port in its System.ini?")

    def __init__(self, address: TcpAddress, login: Login | None, context: DeviceContext) -> None:
        super().__init__(address, login, context)
        self._sign = SignCheck(self.name, may_be_unsigned=True)
        self._count = 0
        self._polls = 0
        self._aux: dict[int, _AuxInputs] = {}

    async def greet(self) -> None:
        count = whole((await self._ask(Call(SYSTEM))).get("TestChannels"))
        if count is None:
            raise DeviceError(f"{self.name}: MacNet does not tell its channels. Its authentication must be off.")
        self._count = min(count, MAX_CHANNEL)
        self._aux.clear()

    def channels(self) -> range:
        return range(1, self._count + 1)

    async def read_many(self, channels: Sequence[int]) -> dict[int, Status | str]:
        statuses: dict[int, Status | str] = {}
        for block in _blocks(sorted(channels)):
            if len(block) >= len(COLUMNS):
                statuses.update(await self._read_block(block))
        for channel in channels:
            if channel not in statuses:
                statuses[channel] = self._status(channel, await self._request(Call(ONE_CHANNEL, channel - 1)))
        running = {channel: each for channel, each in statuses.items() if isinstance(each, Status) and each.is_running}
        for channel in statuses.keys() - running.keys():
            self._aux.pop(channel, None)  # its next test may have other inputs
        return statuses | await self._with_aux(running)

    async def read_one(self, channel: int) -> Status | str:
        return self._status(channel, await self._ask(Call(ONE_CHANNEL, channel - 1)))

    async def stop(self, channel: int) -> str | None:
        result = (await self._ask(Call(SUSPEND, channel - 1))).get("Result", "an error")
        return None if str(result).strip().upper() == "OK" else f"it answered {str(result)[:80]!r}"

    async def _read_block(self, block: Sequence[int]) -> dict[int, Status]:
        """Leaves out a channel whose step changed meanwhile, and all if the cycler refuses."""
        first, length = block[0], block[-1] - block[0] + 1
        columns = []
        for function, key in COLUMNS:
            columns.append(list_in(await self._request(Call(function, first - 1, length)), key))
            if len(columns[-1]) < length:
                return {}
        statuses = {}
        for channel in block:
            time_s, before, voltage_v, current_a, after = (column[channel - first] for column in columns)
            if before == after and isinstance(after, dict):
                status = self._status(channel, after | {"TestTime": time_s, "Voltage": voltage_v, "Current": current_a})
                if isinstance(status, Status):
                    statuses[channel] = status
        return statuses

    def _status(self, channel: int, values: Mapping[str, Any]) -> Status | str:
        stat, step_code = whole(values.get("Stat")), whole(values.get("RF1"))
        if stat is None or step_code is None:
            return self.why_missing(channel)
        if stat in DEAD:
            return f"{self.name}: channel {channel} is out of service ({DEAD[stat]}). Look at the cycler."
        mode = MODES.get(step_code)
        current_a, doubt = self._sign.convert(channel, finite(values.get("Current")), mode)
        return Status(
            state=AT_A_STAND.get(stat) or mode or f"RF1 {step_code}",
            is_running=stat not in AT_A_STAND,
            voltage_v=finite(values.get("Voltage")),
            current_a=current_a,
            test_time_s=finite(values.get("TestTime")),
            doubt=doubt,
        )

    async def _with_aux(self, running: Mapping[int, Status]) -> dict[int, Status]:
        """What may be cell voltages is read in every poll. Mere thermometers take turns."""
        self._polls += 1
        inputs = {channel: self._aux.get(channel) or await self._find_aux(channel) for channel in running}
        turns_left = THERMOMETERS_PER_POLL
        for channel, aux in sorted(inputs.items(), key=lambda item: item[1].read_in_poll):
            if aux.units.count("v") < 2 and aux.values:
                if not turns_left:
                    continue
                turns_left -= 1
            if aux.units:
                values = list_in(await self._request(Call(AUX_VALUES, channel - 1)), "AuxValues")
                aux.values = list(map(finite, values)) if len(values) == len(aux.units) else [None] * len(aux.units)
                aux.read_in_poll = self._polls
        return {
            channel: running[channel]._replace(
                temperatures_c=aux.temperatures_c(),
                aux_voltages_v=aux.having("v"),
            )
            for channel, aux in inputs.items()
        }

    async def _find_aux(self, channel: int) -> _AuxInputs:
        units = list_in(await self._request(Call(AUX_UNITS, channel - 1)), "AuxUnit")
        # Only the letters, as a degree sign comes in any encoding.
        letters = ["".join(c for c in str(unit) if c.isascii() and c.isalpha()).lower() for unit in units]
        aux = self._aux[channel] = _AuxInputs(letters)
        return aux

    async def _ask(self, call: Call) -> Mapping[str, Any]:
        return result_of(await self.link.ask(call.encode(), call.fits))

    async def _request(self, call: Call) -> Mapping[str, Any]:
        return result_of(await self.link.request(call.encode(), call.fits))


def _blocks(channels: Sequence[int]) -> Iterator[Sequence[int]]:
    """Sorted channels, in groups that one request can span."""
    while channels:
        block = [channel for channel in channels if channel < channels[0] + MAX_BLOCK]
        yield block
        channels = channels[len(block) :]


class MaccorChannel(CyclerChannel[int]):
    """A channel of a Maccor cycler, through MacNet; suspends its test."""

    def __init__(self, settings: DeviceSettings, profile: Mapping[str, Any] | None, context: DeviceContext) -> None:
        options = context.options(NumberedOptions, settings, profile)
        super().__init__(Maccor.shared(settings.port, None, options.timeout_s, context), options.channel, context)


DRIVER = MaccorChannel
