"""The JSON-RPC messages of Maccor's MacNet."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from bms_drivers.cyclers.link import BadReplyError

MAX_REPLY_BYTES = 256 * 2**10
MAX_DEPTH = 8
REQUEST_ID = 1987  # of every example; some servers answer with it whatever they are sent

# A whole string, a bracket, or the start of a string that is still arriving.
_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+"|[][{}"]', re.DOTALL)

Message = dict[str, Any]


class Call(NamedTuple):
    function: tuple[int, int]  # class and number
    channel_index: int | None = None  # from 0
    length: int | None = None

    def encode(self) -> bytes:
        params = self._names() | ({} if self.length is None else {"Len": self.length})
        return json.dumps({"jsonrpc": "2.0", "method": "MacNet", "params": params, "id": REQUEST_ID}).encode()

    def fits(self, message: Message) -> bool:
        """An error names no function, and so fits any call."""
        result = message.get("result")
        if not isinstance(result, dict):
            return not message.keys().isdisjoint(("result", "error", "err"))
        return all(result.get(key, value) == value for key, value in self._names().items())

    def _names(self) -> dict[str, int]:
        names = {"FClass": self.function[0], "FNum": self.function[1]}
        return names if self.channel_index is None else names | {"Chan": self.channel_index}


def result_of(message: Message) -> Mapping[str, Any]:
    """Empty for an error."""
    result = message.get("result")
    return result if isinstance(result, dict) else {}


def list_in(result: Mapping[str, Any], key: str) -> list[Any]:
    values = result.get(key)
    return values if isinstance(values, list) else []


class JsonFramer:
    """A reply may span lines and need not end with one, so its brackets are counted."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._scanned = 0
        self._depth = 0

    def feed(self, data: bytes) -> Iterator[Message]:
        self._buffer += data
        while end := self._find_end():
            text = bytes(self._buffer[:end])
            del self._buffer[:end]
            try:
                message: Message = json.loads(text.decode("latin-1"), strict=False)  # its PC's code page is unknown
            except ValueError:
                raise BadReplyError("is not valid JSON") from None
            yield message
        if len(self._buffer) > MAX_REPLY_BYTES:
            raise BadReplyError(f"is longer than the limit of {MAX_REPLY_BYTES // 2**10} KiB")

    def _find_end(self) -> int | None:
        buffer = self._buffer
        if not self._depth:
            start = buffer.find(b"{")
            del buffer[: start if start >= 0 else len(buffer)]
            self._scanned = 0
        for token in _TOKEN.finditer(buffer, self._scanned):
            text = token[0]
            if text == b'"':
                self._scanned = token.start()
                return None
            self._depth += (text in (b"{", b"[")) - (text in (b"}", b"]"))
            if self._depth > MAX_DEPTH:
                raise BadReplyError(f"is nested deeper than the limit of {MAX_DEPTH}")
            if not self._depth:
                return token.end()
        self._scanned = len(buffer)
        return None
