"""Names that users give to tests and cells."""

from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from bms_daemon.core.text_table import is_control

MAX_CHARACTERS = 100


def _as_text(given: object) -> object:
    """A cell is often known by a number."""
    return str(given) if type(given) is int else given.strip() if isinstance(given, str) else given


def _require_one_line(text: str) -> str:
    if any(map(is_control, text)):
        raise ValueError("it holds a line break or another control character. Leave that out.")
    return text


Label = Annotated[
    str, Field(min_length=1, max_length=MAX_CHARACTERS), BeforeValidator(_as_text), AfterValidator(_require_one_line)
]
