"""The `bms-daemon` command."""

from importlib import import_module
from importlib.util import find_spec

from bms_daemon.cli.running import new_app, run_app

app = new_app("Estimate a battery's state of charge, live from instruments or from logs.")
for name in ("run", "check", "send", "off", "export", "replay", "fit", "tune", "study", "convert", "dashboard"):
    if find_spec(f"bms_daemon.cli.{name}"):
        app.command()(getattr(import_module(f"bms_daemon.cli.{name}"), name))
app.command("list")(import_module("bms_daemon.cli.catalogue").catalogue)


def main() -> None:
    run_app(app)
