"""The API port of Neware's BTS 8 client."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable
from random import Random
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring, tostring

from bms_simulators.emulators.cyclers.channel import Point
from bms_simulators.emulators.cyclers.cycler import Account, Cycler
from bms_simulators.emulators.cyclers.neware_log import LoggingChannel, NewareOptions
from bms_simulators.emulators.instrument import FramedSession, Session, Setup, garble_text

TERMINATOR = b"#\r\n"
MAX_REQUEST_BYTES = 2**20
MAX_ROWS = 1000
DEVICE_TYPE, OWN_IP = "27", "127.0.0.1"
WORK_STATUS = {"unused": "finish", "running": "working", "stopped": "stop", "finished": "finish"}
STEP_TYPES = {"charge": "cc", "discharge": "dc", "rest": "rest"}


class _Session(FramedSession):
    def __init__(self, answer: Callable[[Element], Element | None]) -> None:
        super().__init__()
        self._answer = answer

    def take_request(self) -> bytes | None:
        if (end := self.buffer.find(TERMINATOR)) >= 0:
            return self.take(end + len(TERMINATOR))
        if len(self.buffer) > MAX_REQUEST_BYTES:
            self.buffer.clear()
        return None

    def answer(self, request: bytes) -> bytes | None:
        """What it cannot serve draws silence."""
        try:  # from the root on, so that no DOCTYPE is heeded
            root = fromstring(b"<bts" + request.removesuffix(TERMINATOR).partition(b"<bts")[2])
        except ParseError:
            return None
        if (reply := self._answer(root)) is None:
            return None
        text = tostring(reply, encoding="unicode")
        return f'<?xml version="1.0" encoding="UTF-8"?>\r\n{text}\n\n'.encode() + TERMINATOR

    def line_went_quiet(self) -> None:
        """A request has its terminator, so it may pause."""

    def garble(self, reply: bytes, random: Random) -> bytes:
        return garble_text(reply, random)


class Neware(Cycler[str, LoggingChannel]):
    def __init__(self, setup: Setup) -> None:
        options = setup.options(NewareOptions, log_period_s=setup.settings.get("period_s") or 1.0)
        self._account = Account(setup)
        name = "-".join(str(int(part)) for part in options.channel.split("-"))
        super().__init__(setup, name, LoggingChannel(setup, options))

    def connect(self, over_tcp: bool) -> Session:
        return _Session(self._answer)

    def keep_time(self, broadcast: Callable[[bytes], None] | None) -> float | None:
        due_s = [channel.keep_time() for channel in self.channels.values()]
        return min((each for each in due_s if each is not None), default=None)

    def _answer(self, request: Element) -> Element | None:
        command = request.findtext("cmd")
        reply = Element("bts", version="1.0")
        SubElement(reply, "cmd").text = "donwload_resp" if command == "download" else f"{command}_resp"  # sic
        for_each = {"inquire": self._live, "inquiredf": self._count, "stop": self._stop, "getchlstatus": self._state}
        if command == "connect":
            is_admitted = self._account.admits(request.findtext("username", ""), request.findtext("password", ""))
            SubElement(reply, "result").text = "ok" if is_admitted else "fail"
        elif command == "getdevinfo":
            reply.append(_list("middle", map(_channel_element, self.channels)))
        elif command == "download" and (wanted := request.find("download")) is not None:
            reply.extend(self._download(wanted))
        elif command in for_each:
            reply.append(_list("list", map(for_each[command], request.iterfind("list/*"))))
        else:
            return None
        return reply

    def _live(self, asked: Element) -> Element:
        name = _name_in(asked)
        element = Element("inquire", dev=f"{DEVICE_TYPE}-{name}-0")
        if (channel := self.channels.get(name)) is None:
            return element
        point, is_running = channel.look("live"), channel.state == "running"
        element.attrib |= {"cycle_id": "1"} | ({"step_id": str(point.step)} if is_running else {})
        element.attrib |= {
            "step_type": STEP_TYPES[point.mode] if is_running else "--",
            "workstatus": WORK_STATUS[channel.state],
            "barcode": "",
            "current": _text(point.charge_a, 4),
            "voltage": _text(point.voltage_v, 4),
            "capacity": _text(point.charged_ah + point.discharged_ah, 4),
            "totaltime": _text(point.test_time_s, 1),
            "relativetime": _text(point.step_time_s, 1),
            "auxtemp": "0" if math.isnan(point.temperature_c) else _text(point.temperature_c, 4),
            "auxvol": "0",
        }
        return element

    def _count(self, asked: Element) -> Element:
        channel = self.channels.get(_name_in(asked))
        count = channel.count_rows() if channel else 0
        return _echo(asked, "true" if channel else "false", testid=channel.test if channel else 0, count=count)

    def _stop(self, asked: Element) -> Element:
        channel = self.channels.get(_name_in(asked))
        return _echo(asked, "ok" if channel and asked.get("ip") == OWN_IP and channel.stop() else "false")

    def _state(self, asked: Element) -> Element:
        if (channel := self.channels.get(_name_in(asked))) is None:
            return _echo(asked, "false")
        channel.look()
        return _echo(asked, WORK_STATUS[channel.state], subdevid=1)  # whatever its unit is

    def _download(self, asked: Element) -> tuple[Element, Element]:
        channel = self.channels.get(_name_in(asked))
        if channel is None or asked.get("testid", "0") not in ("0", str(channel.test)):
            return _echo(asked, None), _list("list", ())
        rows: list[tuple[int, Point]] = []
        with contextlib.suppress(ValueError):
            rows = channel.rows(int(asked.get("startpos", "")), min(int(asked.get("count", "")), MAX_ROWS))
        elements = (_row_element(number, point, channel.started_unix_s) for number, point in rows)
        return _echo(asked, None, testid=channel.test), _list("list", elements)


def _name_in(element: Element) -> str:
    return "-".join(element.get(key, "") for key in ("devid", "subdevid", "chlid"))


def _echo(asked: Element, text: str | None, **changes: int) -> Element:
    element = Element(asked.tag, asked.attrib | {key: str(value) for key, value in changes.items()})
    element.text = text
    return element


def _list(tag: str, children: Iterable[Element]) -> Element:
    element = Element(tag)
    element.extend(list(children))
    element.set("count", str(len(element)))
    return element


def _channel_element(name: str) -> Element:
    device, unit, channel = name.split("-")
    element = Element("channel", ip=OWN_IP, devtype=DEVICE_TYPE, devid=device, subdevid=unit, Channelid=channel)
    element.text = "true"
    return element


def _row_element(number: int, point: Point, started_unix_s: float) -> Element:
    return Element(
        "data",
        seqid=str(number),
        stepid=str(point.step),
        cycleid="1",
        steptype=STEP_TYPES[point.mode],
        testtime=_text(1000 * point.step_time_s, 0),
        atime=time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(started_unix_s + point.test_time_s)),
        volt=_text(point.voltage_v),
        curr=_text(point.charge_a),
        cap=_text(point.charged_ah + point.discharged_ah),
    )


def _text(value: float, decimals: int = 15) -> str:
    if not math.isfinite(value):
        return "--"
    whole, _, fraction = f"{round(value, decimals) + 0.0:.{decimals}f}".partition(".")
    return f"{whole}.{fraction.rstrip('0')}".rstrip(".")
