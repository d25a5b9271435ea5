import re
import shlex
import subprocess
from contextlib import ExitStack
from urllib.request import urlopen

import pytest

from bms_daemon.logs import read_log
from support import ROOT, free_port, is_listening, run, started, wait_until
from support.service import Subscriber


@pytest.mark.slow
def test_every_command_of_the_tutorial_does_what_it_says(tmp_path):
    """As written, but on a pty and ports of this test's own."""
    port = free_port()
    page = (ROOT / "docs/tutorial.md").read_text().replace("/tmp/load", str(tmp_path / "load"))
    (config,) = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    (tmp_path / "rig.toml").write_text(config + f"[mqtt]\nembedded = true\nport = {port}\n")
    lines = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines()
    serve, check, daemon, discharge, dashboard, *rest = map(shlex.split, lines)

    with ExitStack() as terminals:
        terminals.enter_context(started(*serve, stdout=subprocess.PIPE)).stdout.readline()
        assert "voltage_v = " in run(*check, cwd=tmp_path, check=True).stdout
        terminals.enter_context(started(*daemon, cwd=tmp_path))
        wait_until(lambda: is_listening(port))
        seen = terminals.enter_context(Subscriber(port))
        wait_until(lambda: seen.texts("state"), 90)
        assert '"ok":true' in run(*discharge, cwd=tmp_path, check=True).stdout
        with started(*dashboard, "--broker", f"127.0.0.1:{port}", "--port", 0, stdout=subprocess.PIPE) as viewer:
            assert urlopen(viewer.stdout.readline().strip(), timeout=10).status == 200
        wait_until(lambda: sum(bool(record["step"]) for record in seen.payloads("state")) > 1)
        for command in rest:
            run(*command, cwd=tmp_path, check=True)
        wait_until(lambda: seen.payloads("state")[-1]["current_a"] < 0.02)
    assert read_log(tmp_path / "discharge.csv").current_a.max() == pytest.approx(2.78, abs=0.02)
    assert "<html" in (tmp_path / "discharge.html").read_text()
