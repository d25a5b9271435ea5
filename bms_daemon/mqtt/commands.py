"""The payloads of the `command` topic."""

import json
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictInt

from bms_daemon.core.labels import Label
from bms_drivers import InputError
from bms_drivers.toml_file import validate

MAX_COMMAND_BYTES = 16_384
MAX_NESTING = 24
MAX_ID_CHARACTERS = 128
MAX_NOTE_CHARACTERS = 2000


class Command(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    id: Annotated[str, Field(min_length=1, max_length=MAX_ID_CHARACTERS)] | StrictInt = Field(
        description="Comes back in the reply. A command whose id was already obeyed does nothing"
    )
    expires_unix_s: float | None = Field(
        default=None, description="On the daemon's clock, which `ping` gives. By default, 8 s after it arrives"
    )


class Ping(Command):
    """Do nothing, but reply at once with the daemon's clock."""

    command: Literal["ping"]


class SetCurrent(Command):
    """Set the current and switch the output on."""

    command: Literal["set_current"]
    current_a: float = Field(description="Positive on discharge")


class Stop(Command):
    """Switch the output off and abandon any procedure. It goes ahead of all others, whatever else it holds."""

    model_config = ConfigDict(extra="ignore")

    id: str | StrictInt | None = None  # type: ignore[assignment]
    command: Literal["stop"]


class StartsTest(Command):
    test: Label | None = Field(default=None, description="The test's name; by default, its channel and time")
    cell_id: Label | None = Field(default=None, description="By default, the one that the channel has")


class BeginTest(StartsTest):
    """Begin a test that no procedure drives. Read-only channels obey it too."""

    command: Literal["begin_test"]


class EndTest(Command):
    """End the test that `begin_test` began. It changes nothing on the instrument."""

    command: Literal["end_test"]


class SetCellId(Command):
    """Correct the name of the cell, for the whole of the open test too. Read-only channels obey it as well."""

    command: Literal["set_cell_id"]
    cell_id: Label


class Note(Command):
    """Keep a remark with the open test, or else among the channel's events. Read-only channels obey it too."""

    command: Literal["note"]
    text: str = Field(min_length=1, max_length=MAX_NOTE_CHARACTERS)


class NamesProcedure(StartsTest):
    procedure: str | None = Field(default=None, description="A shipped or configured name, or a .toml file")
    steps: list[Any] | str | None = Field(default=None, description="A list, or one text with `;` between steps")
    profile: str | None = Field(default=None, description="The file of currents for `drive-cycle`")
    repeat: int = Field(default=1, ge=1)
    until: str | None = Field(default=None, description="What ends the repeat sooner, such as `2.8 V`")
    period: str | None = Field(default=None, description="Of the records, for the steps that state none")


class StartProcedure(NamesProcedure):
    """Run `procedure` or `steps`, as a new test; with neither, the config's own procedure."""

    command: Literal["start_procedure"]


class QueueProcedure(NamesProcedure):
    """Likewise, once the channel's procedure and those queued before are done. With none, it starts at once."""

    command: Literal["queue_procedure"]


class ClearQueue(Command):
    """Drop the queued procedures. The present one goes on."""

    command: Literal["clear_queue"]


class Skip(Command):
    """End the present step. A paused procedure stays paused."""

    command: Literal["skip"]


class Goto(Command):
    """Move to the start of a named block. A paused procedure stays paused."""

    command: Literal["goto"]
    block: str = Field(max_length=100)


class Pause(Command):
    """Switch the output off and keep the procedure's place."""

    command: Literal["pause"]


class Resume(Command):
    """Carry on with a paused or interrupted procedure."""

    command: Literal["resume"]


class Reset(Command):
    """Clear a trip. The output stays off."""

    command: Literal["reset"]


class SetSoc(Command):
    """Tell the filter the SOC of every cell."""

    command: Literal["set_soc"]
    soc: float = Field(ge=0, le=1)
    soc_sigma: float | None = Field(default=None, ge=0, le=1)


class NewCell(Command):
    """Forget all that was learned of the old cell. Read-only channels obey it too."""

    command: Literal["new_cell"]
    cell_id: Label | None = None
    soc: float | None = Field(default=None, ge=0, le=1, description="By default it is found from the voltage")
    soc_sigma: float | None = Field(default=None, ge=0, le=1)


COMMANDS: dict[str, type[Command]] = {
    "set_current": SetCurrent,
    "stop": Stop,
    "start_procedure": StartProcedure,
    "queue_procedure": QueueProcedure,
    "clear_queue": ClearQueue,
    "skip": Skip,
    "goto": Goto,
    "pause": Pause,
    "resume": Resume,
    "reset": Reset,
    "set_soc": SetSoc,
    "new_cell": NewCell,
    "begin_test": BeginTest,
    "end_test": EndTest,
    "set_cell_id": SetCellId,
    "note": Note,
    "ping": Ping,
}
TEXT_FIELDS = ("test", "cell_id", "text", "block")  # which may look like numbers


def decode_object(payload: bytes) -> dict[str, Any]:
    """The JSON object in a payload from the broker."""
    if len(payload) > MAX_COMMAND_BYTES:
        raise InputError(
            f"the command is larger than the limit of {MAX_COMMAND_BYTES} bytes. Put long steps in a file."
        )
    try:
        data = json.loads(payload, object_pairs_hook=_without_repeats)
        json.dumps(data, ensure_ascii=False).encode()  # a lone surrogate could be neither echoed nor stored
    except (ValueError, RecursionError) as error:
        raise InputError(f"the command is not valid JSON: {error}.") from None
    if not isinstance(data, dict):
        raise InputError('the command must be a JSON object, such as {"id": "a1", "command": "stop"}.')
    if _depth(data) > MAX_NESTING:
        raise InputError(f"the command nests deeper than the limit of {MAX_NESTING}.")
    return data


def id_of(data: dict[str, Any]) -> str | int | None:
    """What a reply can echo, even to a command that is otherwise wrong."""
    given = data.get("id")
    return given if type(given) in (str, int) and len(str(given)) <= MAX_ID_CHARACTERS else None


def parse_command(data: dict[str, Any]) -> Command:
    name = data.get("command")
    if not isinstance(name, str) or name not in COMMANDS:
        raise InputError(f"command: must be one of {', '.join(COMMANDS)}.")
    return validate(COMMANDS[name], data, name)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    data = dict(pairs)
    if len(data) < len(pairs):
        raise ValueError("a key stands twice")
    return data


def _depth(data: object) -> int:
    depth, level = 0, [data]
    while level:
        depth += 1
        lists = [list(item.values()) if isinstance(item, dict) else item for item in level]
        level = [part for item in lists if isinstance(item, list) for part in item]
    return depth
