"""The one reader of users' TOML files: configs, profiles, cell files and scenarios."""

import codecs
import contextlib
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from bms_drivers.errors import InputError

MAX_FILE_BYTES = 4 * 2**20
MAX_ERRORS_SHOWN = 8

_PASTED_FENCE = re.compile(r"^```\w*$", re.MULTILINE)

Model = TypeVar("Model", bound=BaseModel)


class Table(BaseModel):
    """A table of a user's file: unknown keys, NaN and infinity are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def read_text(path: Path) -> str:
    """Read a small text file as any editor may have saved it."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions.") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES // 2**20} MiB. Is it the right file?")
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError:
        text = "".join(map(_decode_line, raw.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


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
    try:
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(text)
        return tomllib.loads(_PASTED_FENCE.sub("", text).replace("\xa0", " "))  # as copied from a web page
    except RecursionError:
        raise InputError(f"{path}: nested too deeply. Flatten its arrays and tables.") from None
    except ValueError as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Text needs straight quotes, decimals a point, "
            "and a Windows path single quotes."
        ) from None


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
