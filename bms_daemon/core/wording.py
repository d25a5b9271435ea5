"""How a message names an option: as an argument in Python, and as a flag while a command runs."""

import json
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_SINGULARS = {"columns": "column", "units": "unit"}  # a flag gives one entry, and is repeated
_is_command = ContextVar("is_command", default=False)


@contextmanager
def naming_flags() -> Iterator[None]:
    token = _is_command.set(True)
    try:
        yield
    finally:
        _is_command.reset(token)


def worded(*, command: str, python: str) -> str:
    return command if _is_command.get() else python


def option(argument: str, *values: object) -> str:
    """As the user would type it. Several `values` are alternatives."""
    return _as_flag(argument, values) if _is_command.get() else _as_argument(argument, values)


def _as_flag(argument: str, values: tuple[object, ...]) -> str:
    flag = f"--{_SINGULARS.get(argument, argument).replace('_', '-')}"
    if not values or values[0] is True:
        return flag
    if isinstance(values[0], Mapping):
        return " ".join(f"{flag} {shlex.quote(f'{key}={value}')}" for key, value in values[0].items())
    return f"{flag} {_one_of([shlex.quote(str(value)) for value in values])}"


def _as_argument(argument: str, values: tuple[object, ...]) -> str:
    return f"{argument}={_one_of([*map(_literal, values)])}" if values else f"`{argument}=`"


def _literal(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | dict) else str(value)


def _one_of(texts: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))
