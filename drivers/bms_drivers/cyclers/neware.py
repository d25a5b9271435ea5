"""Neware cyclers, through the API of the BTS 8 client."""

import asyncio
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

from pydantic import Field, field_validator

from bms_drivers.cyclers import neware_xml as bts
from bms_drivers.cyclers.channel import CyclerChannel
from bms_drivers.cyclers.cycler import Cycler, Status
from bms_drivers.cyclers.link import Make
from bms_drivers.cyclers.neware_rows import RowFollower
from bms_drivers.cyclers.readings import AwaitingRowError, Bookmark, LiveValue
from bms_drivers.cyclers.settings import Login, LoginOptions
from bms_drivers.device import Reading
from bms_drivers.errors import DeviceError
from bms_drivers.front_end import hottest_and_coldest_c
from bms_drivers.links.settings import TcpAddress
from bms_drivers.settings import DeviceContext, DeviceSettings

CHANNELS_PER_REQUEST = 128  # so that a request fits a socket's buffer
DOWNLOADS_PER_POLL = 64  # each is for one channel, so on a larger cycler each fetches the rows of several polls
MAX_ROW_DELAY_S = 3.0  # that this may add
MAX_LOGIN_BYTES = 256
LOOK_AGAIN_S = 30.0  # for a unit that was switched on late
LIVE_WITHIN_S = 8.0  # the live values of a running test move every 5 s
ABSENCE_S = 30.0  # what was logged in a longer outage is old
SAME_MOMENT_S = 0.11  # live times are rounded to 0.1 s
NEAR_ZERO_C = 1.0
HUNG_DOWNLOAD_S = 2.0
LONGEST_PAUSE_RATIO = 4  # of the pause after hung downloads to the time that the last one took


class NewareOptions(LoginOptions):
    channel: str
    timeout_s: float = Field(default=30.0, ge=0.001, le=60)

    @field_validator("channel", mode="before")
    @classmethod
    def _check_channel(cls, channel: object) -> str:
        if (name := bts.plain_name(str(channel))) is None:
            raise ValueError('write device, unit and channel, like "21-1-2".')
        return name


class Neware(Cycler[str, Element]):
    make = Make(
        "Neware's BTS API", 502, bts.XmlFramer, "Is the BTS client running, with API mode on (Help, Mode settings)?"
    )
    state_lags = True
    clock_lag_s = 6.0

    def __init__(self, address: TcpAddress, login: Login | None, context: DeviceContext) -> None:
        super().__init__(address, login, context)
        self.logs: dict[str, bts.Log | None] = {}  # as of the last poll
        self._addresses: dict[str, bts.Address] = {}
        self._listed_s = -math.inf

    async def greet(self) -> None:
        if self.login:
            reply = await self._ask("connect", bts.login_body(self.login.username, self.login.password))
            if (reply.findtext("result") or "").strip().lower() != "ok":
                raise DeviceError(f"{self.name}: the login was refused. Check username and the password of that user.")
        await self._list_channels()

    def channels(self) -> Collection[str]:
        return self._addresses

    async def survey(self, channels: Sequence[str] | None = None) -> dict[str, Status | str]:
        if not self._addresses.keys() >= set(channels or ()):
            async with self.link.turn():
                if asyncio.get_running_loop().time() > self._listed_s + LOOK_AGAIN_S:
                    await self._list_channels()
        return await super().survey(channels)

    async def read_many(self, channels: Sequence[str]) -> dict[str, Status | str]:
        statuses: dict[str, Status | str] = {}
        for start in range(0, len(channels), CHANNELS_PER_REQUEST):
            some = channels[start : start + CHANNELS_PER_REQUEST]
            async with self.link.turn():
                statuses.update(await self._inquire(some))
            # Second, so that the last rows of a test that is shown as ended are counted.
            async with self.link.turn():
                body = bts.list_body([f'<chl {self._address(channel).place} testid="0" />' for channel in some])
                found = bts.elements_by_channel(await self._ask("inquiredf", body), "chl", some)
            self.logs.update(
                {channel: bts.decode_log(found[channel]) if channel in found else None for channel in some}
            )
        return statuses

    async def read_one(self, channel: str) -> Status | str:
        return (await self._inquire([channel])).get(channel) or self.why_missing(channel)

    async def stop(self, channel: str) -> str | None:
        ip, place = self._address(channel)
        reply = await self._ask("stop", bts.list_body([f"<stop {ip} {place}>true</stop>"]))
        is_taken = (reply.findtext(".//stop") or "").strip().lower() == "ok"
        return None if is_taken else "BTS gives no reason. Stop it there, and check that this user may"

    async def download(self, channel: str, first: int, count: int) -> tuple[int | None, list[bts.Row]]:
        """Rows of the channel's latest test."""
        async with self.link.turn():
            rows = f'auxid="0" testid="0" startpos="{first}" count="{count}"'
            reply = await self._ask("download", f"<download {self._address(channel).place} {rows}/>")
        return bts.decode_rows(reply, first)

    async def _list_channels(self) -> None:
        self._addresses = bts.decode_addresses(await self._ask("getdevinfo"))
        self._listed_s = asyncio.get_running_loop().time()

    async def _inquire(self, channels: Sequence[str]) -> dict[str, Status]:
        element = '<inquire {} {} aux="0" barcode="1">true</inquire>'
        body = bts.list_body([element.format(*self._address(channel)) for channel in channels])
        found = bts.elements_by_channel(await self._ask("inquire", body), "inquire", channels)
        return {each: status for each in channels if each in found and (status := bts.decode_status(found[each]))}

    def _address(self, channel: str) -> bts.Address:
        if channel not in self._addresses:  # a new connection may list fewer
            raise DeviceError(self.why_missing(channel))
        return self._addresses[channel]

    async def _ask(self, command: str, body: str = "") -> Element:
        return await self.link.ask(bts.request(command, body), partial(bts.answers, command))


class NewareChannel(CyclerChannel[str]):
    """A channel of a Neware cycler, with every row that BTS 8 logs; stops its test."""

    streams = True

    def __init__(self, settings: DeviceSettings, profile: Mapping[str, Any] | None, context: DeviceContext) -> None:
        options = context.options(NewareOptions, settings, profile)
        login = options.login(context, MAX_LOGIN_BYTES)
        self._neware = Neware.shared(settings.port, login, options.timeout_s, context)
        super().__init__(self._neware, options.channel, context)
        self._rows = RowFollower(self.name, partial(self._neware.download, options.channel))
        self._status = Status("unknown", False, None, None, None)
        self._temperature_c: float | None = None
        self._counted: bts.Log | None = None
        self._is_in_touch = False  # else only a poll can tell whether the rows that wait have grown old
        self._polls_to_skip = 0
        self._poll_due_s = self._followed_s = self._fetch_due_s = -math.inf
        self._hung_downloads = 0
        self._download_problem = ""

    def resume(self, bookmark: Bookmark | None) -> None:
        """Give the rows after this one, however old, and those of later outages too. Call it before `read`."""
        self._rows.resume(bookmark)

    async def read(self) -> Reading:
        rows, now_s = self._rows, asyncio.get_running_loop().time
        live, is_looking = None, not (rows.has_rows and self._is_in_touch) or now_s() >= self._poll_due_s
        if is_looking:
            await asyncio.sleep(self._poll_due_s - now_s())
            live = await self._look()
        try:
            with self._fetching():
                is_up_to_date = not is_looking or await self._follow()
                self._is_in_touch = True
                if live and is_up_to_date and not rows.has_fresh_row and not self._shows_newest_row():
                    return live
                row = await rows.take(self._temperature_c)
        except DeviceError:
            if live:  # the limits must not depend on the rows
                return live
            raise
        if row:
            self._refreshed_s, self._hung_downloads = now_s(), 0
            return row
        if self._status.is_running and not self._neware.logs.get(self._channel):
            raise DeviceError(f"{self.name}: BTS does not tell how many rows it has logged. Check its server.")
        if self._status.is_running and self._unrefreshed_s() < LIVE_WITHIN_S:
            raise AwaitingRowError(f"{self.name}: its next row is not logged yet.")
        raise self._why_no_sample(self._status)

    @contextmanager
    def _fetching(self) -> Iterator[None]:
        """A download that hangs holds up the whole cycler, so the next waits at least as long."""
        now_s = asyncio.get_running_loop().time
        began_s, followed_s = now_s(), self._followed_s
        if began_s < self._fetch_due_s:
            raise DeviceError(self._download_problem)
        try:
            yield
        except DeviceError as error:
            self._is_in_touch, self._followed_s, self._download_problem = False, followed_s, str(error)
            if (took_s := now_s() - began_s) > HUNG_DOWNLOAD_S:
                self._hung_downloads = min(self._hung_downloads + 1, LONGEST_PAUSE_RATIO)
                self._fetch_due_s = now_s() + self._hung_downloads * took_s
            raise

    async def _look(self) -> LiveValue | None:
        """The live values of a running test, if they are new."""
        self._is_in_touch = False
        try:
            status, is_refreshed = await self._poll(self._period_s)
        finally:
            if self._seen:
                self._poll_due_s = self._seen.started_s + self._period_s
        self._status = status
        temperature_c, _ = hottest_and_coldest_c(status.temperatures_c)
        passes_zero = self._temperature_c is not None and abs(self._temperature_c) < NEAR_ZERO_C
        self._temperature_c = 0.0 if passes_zero and not status.temperatures_c else temperature_c
        is_new = is_refreshed and status.is_running
        return LiveValue(status.current_a, status.voltage_v, self._temperature_c) if is_new else None

    async def _follow(self) -> bool:
        """False if there are new rows that must wait for a later poll."""
        if (log := self._neware.logs.get(self._channel)) is None:
            return True
        status = self._status
        self._polls_to_skip -= 1
        if log != self._counted:
            if self._polls_to_skip >= 0 and status.is_running:
                return False
            wanted = (len(self._neware.watched) - 1) // DOWNLOADS_PER_POLL
            self._polls_to_skip = min(wanted, int(MAX_ROW_DELAY_S / self._period_s))
        now_s = asyncio.get_running_loop().time()
        await self._rows.see(log, status, now_s - self._followed_s > ABSENCE_S + self._period_s)
        self._counted, self._followed_s = log, now_s
        return True

    def _shows_newest_row(self) -> bool:
        """One sample must not count twice towards a breach."""
        row, live_s = self._rows.newest, self._status.step_time_s
        if row is None or row.step_time_s is None or live_s is None:
            return False
        return abs(live_s - row.step_time_s) < SAME_MOMENT_S


DRIVER = NewareChannel
