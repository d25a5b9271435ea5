"""What the makes have in common: the state of a channel, and the one poll that all channels share."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from bms_drivers.cyclers.link import CyclerLink, Make, Message
from bms_drivers.cyclers.settings import Login, address_of
from bms_drivers.errors import DeviceError
from bms_drivers.links.port import shared_link
from bms_drivers.links.settings import TcpAddress
from bms_drivers.settings import DeviceContext

Key = TypeVar("Key", int, str)  # a channel, as the cycler's screen names it


class Status(NamedTuple):
    """A channel's live values."""

    state: str  # in the maker's words
    is_running: bool
    voltage_v: float | None
    current_a: float | None  # positive on discharge
    test_time_s: float | None
    step_time_s: float | None = None
    temperatures_c: Sequence[float] = ()
    aux_voltages_v: Sequence[float | None] = ()
    doubt: str | None = None  # about the sign


class Poll(NamedTuple, Generic[Key]):
    started_s: float
    ended_s: float
    statuses: Mapping[Key, Status | str]  # or why a channel has none


def finite(value: object) -> float | None:
    """A number of a reply, or None for anything else."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def whole(value: object) -> int | None:
    number = finite(value)
    return int(number) if number is not None and number.is_integer() else None


class Cycler(ABC, Generic[Key, Message]):
    """Subclasses speak a make's protocol."""

    make: ClassVar[Make[Any]]
    state_lags: ClassVar[bool] = False  # a stopped channel may be shown as running for some seconds
    clock_lag_s: ClassVar[float] = 2.0  # how old a test's time may be, as shown

    def __init__(self, address: TcpAddress, login: Login | None, context: DeviceContext) -> None:
        self.name = str(address)
        self.login = login
        self.watched: list[Key] = []
        self.link: CyclerLink[Message] = shared_link(
            address, self.make.name, context, lambda: CyclerLink(address, self.make, self.greet)
        )
        self._latest: Poll[Key] | None = None
        self._poll_ended: asyncio.Event | None = None  # None between polls

    @classmethod
    def shared(cls, port: str | None, login: Login | None, timeout_s: float, context: DeviceContext) -> Self:
        """The rig's one cycler at `port`, made on first mention."""
        address = address_of(port, cls.make.usual_port, context)
        if (cls, address) not in context.shared:
            context.shared[cls, address] = cls(address, login, context)
        cycler: Self = context.shared[cls, address]
        if cycler.login != login:
            raise context.error(
                "username", f"the channels of {address} share one connection. Give them the same user and password."
            )
        cycler.link.timeout_s = max(cycler.link.timeout_s, timeout_s)
        return cycler

    @abstractmethod
    async def greet(self) -> None:
        """Log in, and learn which channels there are. Runs on each new connection, during a turn."""

    @abstractmethod
    def channels(self) -> Collection[Key]:
        """As the greeting gave them."""

    @abstractmethod
    async def read_many(self, channels: Sequence[Key]) -> Mapping[Key, Status | str]:
        """In as few requests as will do, each in a turn of its own."""

    @abstractmethod
    async def read_one(self, channel: Key) -> Status | str:
        """Runs during a turn."""

    @abstractmethod
    async def stop(self, channel: Key) -> str | None:
        """Returns why the cycler refused, if it did. Runs during a turn."""

    async def poll(self, channel: Key, seen: Poll[Key] | None, max_age_s: float) -> Poll[Key]:
        """A later poll than `seen`: a recent one, the one under way, or else a new one."""
        now_s = asyncio.get_running_loop().time
        oldest_s = now_s() - max_age_s
        while self._poll_ended:
            await self._poll_ended.wait()
        latest = self._latest
        if latest and latest is not seen and latest.ended_s >= oldest_s and channel in latest.statuses:
            return latest
        if channel not in self.watched:  # another device that read it has been closed
            self.watched.append(channel)
        ended = self._poll_ended = asyncio.Event()
        started_s, watched = now_s(), list(self.watched)
        try:
            try:
                statuses = await self.survey(watched)
            except DeviceError as error:
                statuses = dict.fromkeys(watched, str(error))
            self._latest = Poll(started_s, now_s(), statuses)
            return self._latest
        finally:
            self._poll_ended = None
            ended.set()

    async def survey(self, channels: Sequence[Key] | None = None) -> dict[Key, Status | str]:
        """Read these channels, or all. One that the cycler lacks costs the others nothing."""
        async with self.link.turn():
            known = self.channels()
        wanted = list(known) if channels is None else channels
        present = [channel for channel in wanted if channel in known]
        statuses = await self.read_many(present) if present else {}
        return {channel: statuses.get(channel) or self.why_missing(channel) for channel in wanted}

    def why_missing(self, channel: Key) -> str:
        known = self.channels()
        if channel in known:
            return f"{self.name}: the reply leaves channel {channel} out. Is its unit switched on and connected?"
        return (
            f"{self.name}: there is no channel {channel} among the cycler's {len(known)}. "
            "`bms-daemon check --probe` lists them."
        )
