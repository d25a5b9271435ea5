"""A DBC file's signals, found by name. This is the only module that knows cantools."""

import copy
import difflib
import logging
import re
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from bms_drivers.errors import InputError
from bms_drivers.toml_file import read_text

if TYPE_CHECKING:
    from cantools.database.can import Database, Message
    from cantools.database.can import Signal as DbcSignal

NEEDS_EXTRA = "CAN needs python-can and cantools, which are not installed. Run: pip install 'bms-daemon[can]'"
MAX_FRAME_BYTES = 64
MAX_MESSAGE_BYTES = 4096  # a DBC may also describe messages that span many frames
MAX_NAMES_LISTED = 20
MAX_MULTIPLEXER_DEPTH = 8
MAX_MULTIPLEXER_VALUES = 200_000

_MESSAGE_BYTES = re.compile(r"\bBO_\s+\d+\s+\w+\s*:\s*([+-]?\d+)")
_SIGNAL_BITS = re.compile(r":\s*([+-]?\d+)\s*\|\s*([+-]?\d+)\s*@")
_MULTIPLEXER_RANGES = re.compile(r"SG_MUL_VAL_\s+\d[^;]*")
_RANGE = re.compile(r"(?<!\d)(\d+)\s*-\s*(\d+)")


class FrameId(NamedTuple):
    number: int
    is_extended: bool

    def __str__(self) -> str:
        return f"0x{self.number:08X}" if self.is_extended else f"0x{self.number:03X}"


Page = tuple[tuple["Signal", frozenset[int]], ...]  # each multiplexer, and the values at which it shows a signal


class Signal:
    """Decoded by itself, as cantools shifts the signals of a message in which any two overlap."""

    def __init__(self, message: "Message", layout: "DbcSignal", page: Page) -> None:
        from cantools.database.can import Message

        self.name = f"{message.name}.{layout.name}"
        self.frame_id = FrameId(message.frame_id, message.is_extended_frame)
        self.message = message
        self.layout = layout
        self.page = page
        first_bit = layout.start if layout.byte_order == "little_endian" else layout.start ^ 7
        self.needs_bytes = (first_bit + layout.length + 7) // 8
        is_whole = layout.length in (32, 64) if layout.is_float else 1 <= layout.length <= 64
        if not (is_whole and first_bit >= 0 and self.needs_bytes <= MAX_FRAME_BYTES):
            raise InputError(f"{self.name} does not fit a CAN frame. Correct its start bit and length in the DBC.")
        if not (1e-30 < abs(layout.scale) < 1e30 and abs(layout.offset) < 1e30):
            raise InputError(f"{self.name} has a factor of 0, or a huge factor or offset. Correct it in the DBC.")
        alone = copy.copy(layout)
        alone.is_multiplexer, alone.multiplexer_signal, alone.multiplexer_ids = False, None, None
        self._codec = Message(0, message.name, self.needs_bytes, [alone], strict=False)

    def raw(self, data: bytes) -> float | None:
        """None if the frame ends before it. Whether the frame shows its page is for the caller to check."""
        if len(data) < self.needs_bytes:
            return None
        (raw,) = self._codec.decode_simple(data[: self.needs_bytes], decode_choices=False, scaling=False).values()
        assert isinstance(raw, int | float)
        return raw

    @property
    def cycle_s(self) -> float:
        """How often it comes, if its message shows one page after another. 0 where the DBC does not say."""
        pages = {tuple(each.multiplexer_ids) for each in self.message.signals if each.multiplexer_ids}
        cycle_ms = self.message.cycle_time
        return (len(pages) if self.page else 1) * cycle_ms / 1000 if isinstance(cycle_ms, int | float) else 0.0


class Dbc:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._named: dict[str, list[tuple[Message, DbcSignal]]] = defaultdict(list)
        self._signals: dict[int, Signal] = {}
        for message in _parse(path).messages:
            for layout in message.signals:
                self._named[layout.name].append((message, layout))
                self._named[f"{message.name}.{layout.name}"].append((message, layout))
        if not self._named:
            raise InputError(f"{path}: it describes no signal. Is it the right file?")

    def __contains__(self, name: str) -> bool:
        return name in self._named

    def signal(self, name: str, beside: Signal | None = None) -> Signal:
        """Of several signals with this name, the one in the message of `beside` is meant."""
        found = self._named.get(name, [])
        found = [each for each in found if beside and each[0] is beside.message] or found
        if not found:
            raise InputError(f"{self.path} has no signal {name!r}. {self._hint(name)}")
        if len(found) > 1:
            names = " or ".join(f"{message.name}.{layout.name}" for message, layout in found[:4])
            raise InputError(f"{self.path} has {len(found)} signals called {name!r}. Write {names}.")
        try:
            return self._signal(*found[0], depth=0)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def _hint(self, name: str) -> str:
        """Case is ignored, or "SOC" would be nothing like "Soc"."""
        known = {each.lower(): each for each in self._named if ("." in each) == ("." in name)}
        if name.lower() in known:
            return f"Did you mean {known[name.lower()]}?"
        if likely := difflib.get_close_matches(name.lower(), known, n=3, cutoff=0.5):
            return f"Did you mean {' or '.join(known[each] for each in likely)}?"
        names = list(known.values())
        return f"Give one of {', '.join(names[:MAX_NAMES_LISTED])}{', ...' if names[MAX_NAMES_LISTED:] else '.'}"

    def _signal(self, message: "Message", layout: "DbcSignal", depth: int) -> Signal:
        if id(layout) not in self._signals:
            page: Page = ()
            if layout.multiplexer_ids:
                parent = next((each for each in message.signals if each.name == layout.multiplexer_signal), None)
                if parent is None or depth == MAX_MULTIPLEXER_DEPTH:
                    raise InputError(f"{message.name}.{layout.name} has no multiplexer. Mark one with M in the DBC.")
                multiplexer = self._signal(message, parent, depth + 1)
                page = (*multiplexer.page, (multiplexer, frozenset(layout.multiplexer_ids)))
            self._signals[id(layout)] = Signal(message, layout, page)
        return self._signals[id(layout)]


def _parse(path: Path) -> "Database":
    try:
        from cantools.database.can import Database
    except ImportError:
        raise InputError(NEEDS_EXTRA) from None
    text = re.sub(r"(?m)^```\w*$", "", read_text(path)).replace("\xa0", " ")  # as copied from a web page
    _check_sizes(text, path)
    logging.getLogger("cantools").setLevel(logging.ERROR)  # it warns of repeated names, which `signal` deals with
    database = Database(strict=False)  # many a vendor's file has slips in signals that nobody needs
    try:
        database.add_dbc_string(text)
    except Exception as error:  # cantools lets all kinds through
        detail = "".join(letter if letter.isprintable() else "?" for letter in str(error)[:160])
        raise InputError(
            f"{path}: not a valid DBC file ({detail or type(error).__name__}). Correct it, or export it as DBC again."
        ) from None
    return database


def _check_sizes(text: str, path: Path) -> None:
    """cantools takes memory in proportion to these numbers."""
    for pattern, most in ((_MESSAGE_BYTES, MAX_MESSAGE_BYTES), (_SIGNAL_BITS, 8 * MAX_MESSAGE_BYTES)):
        for found in pattern.finditer(text):
            if max(abs(float(number)) for number in found.groups()) > most:
                line = text.count("\n", 0, found.start()) + 1
                raise InputError(f"{path}: line {line}: longer than {MAX_MESSAGE_BYTES} bytes. Correct its length.")
    ranges = (found.groups() for line in _MULTIPLEXER_RANGES.findall(text) for found in _RANGE.finditer(line))
    if sum(abs(float(last) - float(first)) for first, last in ranges) > MAX_MULTIPLEXER_VALUES:
        raise InputError(f"{path}: its SG_MUL_VAL_ ranges hold over {MAX_MULTIPLEXER_VALUES} values. Narrow them.")
