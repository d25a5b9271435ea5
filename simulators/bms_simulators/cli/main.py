"""The `bms-sim` command."""

from bms_daemon.cli.running import new_app, run_app
from bms_simulators.cli.demo import demo
from bms_simulators.cli.inject import inject
from bms_simulators.cli.run import run
from bms_simulators.cli.serve import serve

app = new_app("Virtual cells behind emulated instruments: a demo, a bench for your config, and a device to poll.")
for command in (demo, run, serve, inject):
    app.command()(command)


def main() -> None:
    run_app(app)
