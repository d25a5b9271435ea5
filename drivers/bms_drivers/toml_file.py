"""The one reader of users' TOML files: configs, profiles, cell files and scenarios."""

import codecs
import contextlib
import os
import re
import select
import stat
import time
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from bms_drivers.errors import InputError

MAX_FILE_BYTES = 4 * 2**20
MAX_DEPTH = 32  # tomllib's time and memory go with the square of a dotted key's parts
MAX_KEYS = 250_000  # it takes up to a kilobyte for each; the longest procedure may have 200,000
MAX_WORD_CHARACTERS = 1000
PIPE_WAIT_S = 10.0
MAX_ERRORS_SHOWN = 8

_PASTED_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
_TEXT_OR_COMMENT = re.compile(
    r"""(?s)"{3}.*?(?:"{3,5}|\Z)|'{3}.*?(?:'{3,5}|\Z)|"[^"\n]*"?|'[^'\n]*'?|#[^\n]*"""  # closed or not
)
_KEY_OR_HEADER = re.compile(r"(?m)(?:^|[,{])[^=,{\n]*=|^[ \t]*\[[^=,\n]*")
_DEEP_KEY = re.compile(rf"\.(?:[^.,=\n]*+\.){{{MAX_DEPTH - 1}}}")
_LONG_WORD = re.compile(rf"(?<![\w-])[\w-]{{{MAX_WORD_CHARACTERS + 1}}}")
_TOO_DEEP = f"nested too deeply: the limit is {MAX_DEPTH} levels. Flatten its keys, arrays and tables."

Model = TypeVar("Model", bound=BaseModel)


class Table(BaseModel):
    """A table of a user's file: unknown keys, NaN and infinity are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def read_text(path: Path) -> str:
    """Read a small text file as any editor may have saved it."""
    if "\0" in str(path):
        raise InputError(f"the path {str(path)!r} holds a NUL. Put a Windows path in single quotes.")
    try:
        raw = _read_bytes(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions.") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES // 2**20} MiB. Is it the right file?")
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError:
        text = "".join(map(_decode_line, raw.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _read_bytes(path: Path) -> bytes:
    """Up to a little over the limit, and never waiting for long."""
    status = path.stat()  # before it is opened: that alone resets some serial devices
    if not (stat.S_ISREG(status.st_mode) or _is_unnamed_pipe(status)):
        kinds = {stat.S_IFDIR: "a folder", stat.S_IFIFO: "a named pipe", stat.S_IFSOCK: "a socket"}
        raise InputError(f"{path}: is {kinds.get(stat.S_IFMT(status.st_mode), 'a device')}. Name an ordinary file.")
    raw, deadline_s, arrival = bytearray(), time.monotonic() + PIPE_WAIT_S, select.poll()
    with open(path, "rb", buffering=0, opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as file:
        arrival.register(file, select.POLLIN)
        while len(raw) <= MAX_FILE_BYTES and (part := file.read(2**16)) != b"":
            if part is not None:
                raw += part
            elif (left_s := deadline_s - time.monotonic()) <= 0 or not arrival.poll(1000 * left_s):
                raise InputError(f"{path}: it has not ended after {PIPE_WAIT_S:g} s. Save it as an ordinary file.")
    return bytes(raw)


def _is_unnamed_pipe(status: os.stat_result) -> bool:
    """As a shell hands over with `<(...)` or `|`. Unlike one in a folder, it has had its writer from the start."""
    ends = os.pipe()
    try:
        return stat.S_ISFIFO(status.st_mode) and status.st_dev == os.fstat(ends[0]).st_dev
    finally:
        for end in ends:
            os.close(end)


def require_utf8_path(path: Path) -> None:
    """For a path that goes into JSON, MQTT and SQLite, which hold only text."""
    for whole in (str(path.absolute()), os.path.realpath(path)):
        try:
            whole.encode()
        except UnicodeEncodeError:
            shown = os.fsencode(whole).decode(errors="backslashreplace")
            raise InputError(f"{shown}: this path is not UTF-8. Rename the folder or file that shows a \\x.") from None


def _decode_line(line: bytes) -> str:
    """Line by line, so that one comment from an old editor does not garble the paths in a UTF-8 file."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def encoding_of(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    tidied = _PASTED_FENCE.sub("", text).replace("\xa0", " ")  # as copied from a web page
    if tidied != text:
        with contextlib.suppress(InputError):
            return parse_toml(text)
    try:
        return parse_toml(tidied)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_toml(text: str) -> dict[str, Any]:
    """In time and memory that go with the text's length. The `InputError` names no file."""
    _check_keys(text)
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        raise InputError(
            f"not valid TOML: {error}. Text needs straight quotes, decimals a point, and a Windows path single quotes."
        ) from None
    level: list[Any] = [data]
    for _ in range(MAX_DEPTH):
        values = (value for each in level for value in (each.values() if isinstance(each, dict) else each))
        if not (level := [value for value in values if isinstance(value, dict | list)]):
            return data
    raise InputError(_TOO_DEEP)


def _check_keys(text: str) -> None:
    unescaped = text.replace("\\\\", "__").replace('\\"', "__")
    bare = _TEXT_OR_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), unescaped)
    too_long = f"a key or number is longer than the limit of {MAX_WORD_CHARACTERS} characters. Shorten it."
    for pattern, problem in ((_DEEP_KEY, _TOO_DEEP), (_LONG_WORD, too_long)):
        if found := pattern.search(bare):
            line = bare.count("\n", 0, found.start()) + 1
            raise InputError(f"line {line}: {problem}")
    if sum(1 + key[0].count(".") for key in _KEY_OR_HEADER.finditer(bare)) > MAX_KEYS:
        raise InputError(f"more than the limit of {MAX_KEYS:,} keys. Is it the right file?")


def validate(model: type[Model], data: object, source: object, under: Sequence[str] = ()) -> Model:
    """Validate `data`, found in `source` below the keys `under`, or raise an `InputError` that names each bad key."""
    try:
        validated = model.model_validate(data)
    except ValidationError as error:
        problems = [_describe(details, under) for details in error.errors()[:MAX_ERRORS_SHOWN]]
        raise InputError("\n".join(f"{source}: {problem}" for problem in problems)) from None
    for key in _switches_taken_for_numbers(data, validated, tuple(under)):
        raise InputError(f"{source}: {'.'.join(key)}: must be a number, not true or false.")
    return validated


def _switches_taken_for_numbers(given: object, validated: object, key: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """pydantic reads true as 1."""
    if isinstance(given, bool) and type(validated) in (int, float):
        yield key
    elif isinstance(given, dict) and isinstance(validated, BaseModel | dict) and given is not validated:
        values = dict(validated)
        for name in given.keys() & values.keys():
            yield from _switches_taken_for_numbers(given[name], values[name], (*key, str(name)))
    elif isinstance(given, list) and isinstance(validated, list | tuple) and given is not validated:
        for index, (item, value) in enumerate(zip(given, validated, strict=False)):
            yield from _switches_taken_for_numbers(item, value, (*key, str(index)))


def load_toml(model: type[Model], path: Path) -> Model:
    return validate(model, read_toml(path), path)


def _describe(details: ErrorDetails, under: Sequence[str]) -> str:
    key = ".".join(str(part) for part in (*under, *details["loc"]) if part != "[key]")
    cures: Mapping[str, str] = {
        "extra_forbidden": "unknown key. Check its spelling and its table, or remove it.",
        "missing": "missing. Add this key.",
    }
    # The value is left out: it may be a secret under a misspelt key.
    cure = cures.get(details["type"], details["msg"].removeprefix("Value error, "))
    return f"{key}: {cure}" if key else cure
