"""Arbin cyclers, through the CTI port of MITS."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from bms_drivers.cyclers import arbin_frames as cti
from bms_drivers.cyclers.channel import CyclerChannel
from bms_drivers.cyclers.cycler import Cycler, Status, finite
from bms_drivers.cyclers.link import BadReplyError, Make
from bms_drivers.cyclers.settings import MAX_CHANNEL, Login, LoginOptions, NumberedOptions
from bms_drivers.cyclers.sign import Mode, SignCheck
from bms_drivers.errors import DeviceError
from bms_drivers.links.settings import TcpAddress
from bms_drivers.settings import DeviceContext, DeviceSettings

LOGGED_IN = (1, 3)  # now, or already
MODES: Mapping[int, Mode] = {2: "charge", 3: "discharge", 4: "rest"}
# Any other status counts as running: a channel is then watched, and a stop is not taken as done.
AT_A_STAND = {0: "idle", 8: "unsafe", 14: "error", 15: "finished", 18: "pause", 19: "empty", 20: "idle", 29: "unsafe"}
STOP_REFUSALS = {16: "it has no such channel", 17: "someone holds the monitor window of MITS. Close its dialogue"}

Decoded = TypeVar("Decoded")


class ArbinOptions(LoginOptions, NumberedOptions):
    username: str


class Arbin(Cycler[int, cti.Frame]):
    make = Make("Arbin's CTI", 9031, cti.CtiFramer, "Is MITS running with CTI enabled, and is its port 9031?")

    def __init__(self, address: TcpAddress, login: Login | None, context: DeviceContext) -> None:
        super().__init__(address, login, context)
        self._sign = SignCheck(self.name)
        self._count = 0
        self._may_control = False

    async def greet(self) -> None:
        assert self.login is not None
        request = cti.login_request(self.login.username, self.login.password)
        reply = await self._ask(cti.LOGIN, request, cti.decode_login)
        if reply.result not in LOGGED_IN:
            raise DeviceError(f"{self.name}: the login was refused. Check username and the password of that CTI user.")
        self._count, self._may_control = min(reply.channels, MAX_CHANNEL), reply.may_control

    def channels(self) -> range:
        return range(1, self._count + 1)

    async def read_many(self, channels: Sequence[int]) -> dict[int, Status | str]:
        async with self.link.turn():
            return await self._read(channels)

    async def read_one(self, channel: int) -> Status | str:
        return (await self._read([channel])).get(channel) or self.why_missing(channel)

    async def stop(self, channel: int) -> str | None:
        _, result = await self._ask(cti.STOP, cti.stop_request(channel - 1), cti.decode_stop)
        if result and not self._may_control:
            return "this CTI user may not control it. Grant that in MITS"
        return STOP_REFUSALS.get(result, f"code {result}") if result else None

    async def _read(self, channels: Sequence[int]) -> dict[int, Status | str]:
        request = cti.read_request(channels[0] - 1 if len(channels) == 1 else cti.ALL_CHANNELS)
        records = {each.channel_index + 1: each for each in await self._ask(cti.READ, request, cti.decode_channels)}
        return {channel: self._status(channel, records[channel]) for channel in channels if channel in records}

    def _status(self, channel: int, record: cti.ChannelRecord) -> Status | str:
        if record.link_failure:
            return f"{self.name}, channel {channel}: MITS has lost its link to this channel. Check the cycler's cable."
        mode = MODES.get(record.status)
        current_a, doubt = self._sign.convert(channel, finite(record.current_a), mode)
        return Status(
            state=mode or AT_A_STAND.get(record.status) or f"status {record.status}",
            is_running=record.status not in AT_A_STAND,
            voltage_v=finite(record.voltage_v),
            current_a=current_a,
            test_time_s=finite(record.test_time_s),
            temperatures_c=record.temperatures_c,
            aux_voltages_v=tuple(map(finite, record.aux_voltages_v)),
            doubt=doubt,
        )

    async def _ask(self, command: int, request: bytes, decode: Callable[[bytes], Decoded]) -> Decoded:
        frame = await self.link.ask(request, lambda frame: frame.command == cti.REPLY_TO[command])
        try:
            return decode(frame.body)
        except BadReplyError as error:
            raise self.link.refuse(error) from None


class ArbinChannel(CyclerChannel[int]):
    """A channel of an Arbin cycler, through CTI; stops its test."""

    def __init__(self, settings: DeviceSettings, profile: Mapping[str, Any] | None, context: DeviceContext) -> None:
        options = context.options(ArbinOptions, settings, profile)
        login = options.login(context, cti.LOGIN_FIELD_BYTES)
        super().__init__(Arbin.shared(settings.port, login, options.timeout_s, context), options.channel, context)


DRIVER = ArbinChannel
