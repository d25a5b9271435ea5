"""The log reader's options, for every command that reads logs."""

import functools
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bms_daemon.logs import ReadOptions, read_log
from bms_daemon.logs.options import CurrentSign, DateOrder, DecimalMark
from bms_drivers import InputError

if TYPE_CHECKING:
    from bms_daemon.logs import Log


def _gather(
    current_sign: Annotated[CurrentSign | None, typer.Option(help="Which way the log counts current.")] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="QUANTITY=HEADING",
            help="The log's column for time, current, voltage, temperature, soc_ref, state or cell1..., "
            "by its heading or its number from 1; 'none' leaves it out.",
        ),
    ] = None,
    unit: Annotated[
        list[str] | None, typer.Option(metavar="QUANTITY=UNIT", help="A column's unit, such as current=mA.")
    ] = None,
    date_order: Annotated[DateOrder | None, typer.Option(help="Order of day, month and year in the log.")] = None,
    decimal: Annotated[DecimalMark | None, typer.Option(help="The log's decimal mark.")] = None,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="The log's encoding, such as cp1251.")] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The workbook's sheet to read.")] = None,
    skip_bad_rows: Annotated[
        bool, typer.Option("--skip-bad-rows", help="Leave out rows that cannot be read, with a warning.")
    ] = False,
    row_id: Annotated[
        str | None, typer.Option("--id", metavar="NAME", help="The cell or test to read, in a table of several.")
    ] = None,
    heading_row: Annotated[
        str | None, typer.Option(metavar="NUMBER|none", help="The row that holds the log's headings, from 1.")
    ] = None,
) -> ReadOptions:
    columns, units = _pairs("--column", column), _pairs("--unit", unit)
    options = ReadOptions(current_sign, columns, units, date_order, decimal, encoding, sheet, skip_bad_rows, row_id)
    return options.with_keywords({"heading_row": heading_row})


def _pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    pairs = {}
    for text in given or ():
        quantity, _, value = (part.strip() for part in text.partition("="))
        if not value:
            raise InputError(f"{flag} {text}: write the quantity, '=' and the value, as in {flag} current=...")
        pairs[quantity.lower()] = value
    return pairs


def with_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's keyword-only parameter `read_options: ReadOptions` with the reader's flags."""
    flags = inspect.signature(_gather).parameters
    own = [p for p in inspect.signature(command, eval_str=True).parameters.values() if p.name != "read_options"]
    parameters = [*own, *(flag.replace(kind=inspect.Parameter.KEYWORD_ONLY) for flag in flags.values())]

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        read_options = _gather(**{name: arguments.pop(name) for name in flags})
        command(**arguments, read_options=read_options)

    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags


def read_log_aloud(path: Path, options: ReadOptions) -> "Log":
    """Read a log, and tell the user what the reader chose or repaired."""
    log = read_log(path, options)
    for note in log.notes:
        print(f"{path}: {note}", file=sys.stderr)
    return log
