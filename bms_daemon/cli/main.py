"""The `bms-daemon` command."""

from importlib import import_module
from importlib.util import find_spec

from bms_daemon.cli.running import new_app, run_app

app = new_app("Estimate a battery's state of charge, live from instruments or from logs.")
for name in ("replay", "fit", "tune", "study", "convert", "dashboard"):
    if find_spec(f"bms_daemon.cli.{name}"):
        app.command()(getattr(import_module(f"bms_daemon.cli.{name}"), name))


@app.callback()
def _group() -> None:
    pass


def main() -> None:
    run_app(app)
