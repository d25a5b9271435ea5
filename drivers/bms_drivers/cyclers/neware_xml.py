"""The XML messages of Neware's BTS 8."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape

from bms_drivers.cyclers.cycler import Status, finite, whole
from bms_drivers.cyclers.link import BadReplyError

MAX_REPLY_BYTES = 4 * 2**20
MAX_TAGS = 50_000
MAX_DEPTH = 8
START, END = b"<bts", b"</bts>"
ENVELOPE = '<?xml version="1.0" encoding="UTF-8" ?><bts version="1.0"><cmd>{}</cmd>{}</bts>\n\n#\r\n'
MISSPELT = {"donwload_resp": "download_resp"}
AT_A_STAND = ("stop", "finish", "protect", "pause")  # any other state counts as running, if it has a step
NO_STEP = "--"

_BARCODE = re.compile(rb' barcode="[^"]*"')  # what a user typed, in any encoding; it is not needed
_NAME = re.compile("-".join([" *([0-9]{1,9}) *"] * 3))
_PLAIN_NAME = re.compile("-".join(["[1-9][0-9]{0,8}"] * 3))
_QUOTE = {'"': "&quot;"}


class Address(NamedTuple):
    """A channel, as attributes of a request."""

    ip: str
    place: str


class Log(NamedTuple):
    test: int
    rows: int


class Row(NamedTuple):
    number: int  # from 1
    step: tuple[str | None, ...]  # changes from one step to the next
    step_time_s: float | None
    pc_time_s: float | None  # whole seconds, in the PC's unknown time zone
    voltage_v: float | None
    current_a: float | None  # positive on discharge


def request(command: str, body: str = "") -> bytes:
    return ENVELOPE.format(command, body).encode()


def login_body(username: str, password: str) -> str:
    return f"<username>{escape(username)}</username><password>{escape(password)}</password><type>bfgs</type>"


def list_body(elements: Sequence[str]) -> str:
    return f'<list count="{len(elements)}">{"".join(elements)}</list>'


def answers(command: str, reply: Element) -> bool:
    name = (reply.findtext("cmd") or "").strip()
    return MISSPELT.get(name, name) == f"{command}_resp"


class XmlFramer:
    """Parses only the root element. A DOCTYPE can only stand before it, so no entity is ever declared."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._scanned = 0

    def feed(self, data: bytes) -> Iterator[Element]:
        buffer = self._buffer
        buffer += data
        while (end := buffer.find(END, self._scanned)) >= 0:
            start = buffer.rfind(START, 0, end)
            text = bytes(buffer[start : end + len(END)]) if start >= 0 else None
            del buffer[: end + len(END)]
            self._scanned = 0
            if text:
                yield _parse(text)
        self._scanned = max(len(buffer) - len(END), 0)
        if len(buffer) > MAX_REPLY_BYTES:
            raise BadReplyError(f"is longer than the limit of {MAX_REPLY_BYTES // 2**20} MiB")


def _parse(text: bytes) -> Element:
    if text.count(b"<") > MAX_TAGS:
        raise BadReplyError(f"has more than the limit of {MAX_TAGS} tags")
    try:
        root = ElementTree.fromstring(_BARCODE.sub(b"", text))
    except ElementTree.ParseError as error:
        raise BadReplyError(f"is not plain, well-formed XML ({error})") from None
    level = [root]
    for _ in range(MAX_DEPTH):
        if not (level := [child for parent in level for child in parent]):
            return root
    raise BadReplyError(f"is nested deeper than the limit of {MAX_DEPTH}")


def channel_of(element: Element) -> str | None:
    """Device, unit and channel, as "21-1-2"."""
    given = element.attrib
    parts: Sequence[str | None] = (
        given.get("devid"),
        given.get("subdevid"),
        given.get("chlid", given.get("Channelid")),
    )
    if "dev" in given:
        parts = given["dev"].split("-")[1:4]
    name = "{}-{}-{}".format(*parts) if len(parts) == 3 else ""
    return name if _PLAIN_NAME.fullmatch(name) else plain_name(name)


def plain_name(text: str) -> str | None:
    """Without spaces or leading zeros; None if it names no channel."""
    match = _NAME.fullmatch(text)
    return "-".join(str(int(part)) for part in match.groups()) if match else None


def decode_addresses(reply: Element) -> dict[str, Address]:
    addresses = {}
    for element in reply.iter("channel"):
        if channel := channel_of(element):
            ip, kind = (escape(element.get(key, "")[:64], _QUOTE) for key in ("ip", "devtype"))
            place = 'devtype="{}" devid="{}" subdevid="{}" chlid="{}"'.format(kind, *channel.split("-", 2))
            addresses[channel] = Address(f'ip="{ip}"', place)
    return addresses


def elements_by_channel(reply: Element, tag: str, channels: Sequence[str]) -> Mapping[str | None, Element]:
    """By position where the names do not fit, since BTS can name the wrong unit."""
    elements = list(reply.iter(tag))
    named = {channel_of(element): element for element in elements}
    if len(elements) == len(channels) and named.keys() != set(channels):
        return dict(zip(channels, elements, strict=True))
    return named if len(named) == len(elements) else {}


def decode_status(element: Element) -> Status | None:
    given = element.attrib
    if not (state := given.get("workstatus", "").strip().lower()):
        return None
    temperature_c, aux_v = finite(given.get("auxtemp")), finite(given.get("auxvol"))
    return Status(
        state=state[:32] if state.isprintable() else "unknown",
        is_running=state == "working" or (state not in AT_A_STAND and given.get("step_type", NO_STEP) != NO_STEP),
        voltage_v=finite(given.get("voltage")),
        current_a=_discharge_a(given.get("current")),
        test_time_s=finite(given.get("totaltime")),
        step_time_s=finite(given.get("relativetime")),
        temperatures_c=(temperature_c,) if temperature_c else (),  # both are 0 where nothing is connected
        aux_voltages_v=(aux_v,) if aux_v else (),
    )


def decode_log(element: Element) -> Log | None:
    test, rows = whole(element.get("testid")), whole(element.get("count"))
    return None if test is None or rows is None or rows < 0 else Log(test, rows)


def decode_rows(reply: Element, first: int) -> tuple[int | None, list[Row]]:
    """The test that they are of, if the reply says, and the rows from `first` on."""
    rows: list[Row] = []
    for position, element in enumerate(reply.iter("data"), first):
        given = element.attrib
        number, step_ms = whole(given.get("seqid", position)), finite(given.get("testtime"))
        if number is not None and number >= (rows[-1].number + 1 if rows else first):
            step = (given.get("stepid"), given.get("cycleid"), given.get("steptype"))
            times_s = (None if step_ms is None else step_ms / 1000, _seconds(given.get("atime", "")))
            rows.append(Row(number, step, *times_s, finite(given.get("volt")), _discharge_a(given.get("curr"))))
    echo = reply.find("download")
    return None if echo is None else whole(echo.get("testid")) or None, rows


def _discharge_a(text: str | None) -> float | None:
    charge_a = finite(text)
    return None if charge_a is None else 0.0 - charge_a


def _seconds(text: str) -> float | None:
    try:
        return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()
    except ValueError:
        return None
