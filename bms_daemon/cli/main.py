"""The `bms-daemon` command."""

from bms_daemon.cli.backup import backup
from bms_daemon.cli.catalogue import catalogue
from bms_daemon.cli.check import check
from bms_daemon.cli.dashboard import dashboard
from bms_daemon.cli.export import export
from bms_daemon.cli.fit import fit
from bms_daemon.cli.reload import reload
from bms_daemon.cli.replay import replay
from bms_daemon.cli.results import results
from bms_daemon.cli.resume import resume
from bms_daemon.cli.run import run
from bms_daemon.cli.running import new_app, run_app
from bms_daemon.cli.send import send
from bms_daemon.cli.status import status
from bms_daemon.cli.stop import off, stop
from bms_daemon.cli.study import study
from bms_daemon.cli.tests import tests
from bms_daemon.cli.tune import tune

app = new_app("bms-daemon", "Estimate a battery's state of charge, live from instruments or from logs.")
on_a_rig = (run, check, status, reload, send, resume, stop, off, tests, export, backup)
for command in (*on_a_rig, replay, results, fit, tune, study, dashboard):
    app.command()(command)
app.command("list")(catalogue)


def main() -> None:
    run_app(app)
