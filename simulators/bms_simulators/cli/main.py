"""The `bms-sim` command."""

from bms_daemon.cli.running import new_app, run_app
from bms_simulators.cli.demo import demo
from bms_simulators.cli.inject import inject
from bms_simulators.cli.qualify import qualify
from bms_simulators.cli.run import run
from bms_simulators.cli.serve import serve

app = new_app(
    "bms-sim", "Virtual cells behind emulated instruments: a demo, and a bench for your config or your own BMS."
)
for command in (demo, run, serve, qualify, inject):
    app.command()(command)


def main() -> None:
    run_app(app)
