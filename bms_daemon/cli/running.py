"""What `bms-daemon` and `bms-sim` share: `--version`, logging, and errors turned into messages and exit statuses."""

import codecs
import io
import logging
import sys
from typing import Annotated

import typer

from bms_daemon import __version__
from bms_daemon.core.errors import RunError
from bms_daemon.core.wording import naming_flags
from bms_drivers import DeviceError, InputError

_SPELLINGS = str.maketrans({"Ω": "Ohm", "µ": "u", "°": "deg", "±": "+-"})


def new_app(program: str, help_text: str) -> typer.Typer:
    def show_version(is_asked: bool) -> None:
        if is_asked:
            print(program, __version__)
            raise typer.Exit

    def options(
        context: typer.Context,
        _: Annotated[
            bool, typer.Option("--version", callback=show_version, is_eager=True, help="Show the version and exit.")
        ] = False,
    ) -> None:
        context.with_resource(naming_flags())

    return typer.Typer(
        callback=options,
        help=help_text,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    spelled = error.object[error.start : error.end].translate(_SPELLINGS)
    return spelled.encode("ascii", "backslashreplace").decode(), error.end


def run_app(app: typer.Typer) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack Ω, or a letter of a user's name for a test
        codecs.register_error("spelled", _spelled)
        sys.stdout.reconfigure(errors="spelled")
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    for package in ("bms_daemon", "bms_drivers", "bms_simulators"):
        logging.getLogger(package).setLevel(logging.INFO)
    logging.getLogger("mqtt").disabled = True  # a lost connection is reported once, with its address
    try:
        app()
    except (InputError, RunError, DeviceError) as error:
        for handler in logging.getLogger().handlers:
            handler.flush()
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
