"""`bms-daemon resume`, on a daemon that has been killed and started again."""

import contextlib

import pytest

from bms_daemon import RunError, connect
from support import free_port, is_listening, run, started, wait_until

CONFIG = """
rig = "rig"
mqtt = {{ embedded = true, port = {port} }}
[channels]
a = {{ {driven}, procedure = ["Discharge at 1 A for 1 hour"] }}
b = {{ {driven}, procedure = "life.toml" }}
waits = {{ {driven}, procedure = ["Wait for operator", "Rest for 1 hour"] }}
broken = {{ {driven} }}
idle = {{ {driven} }}
watched = {{ cell = "lg-hg2", device.profile = "simulator" }}
"""
DRIVEN = 'cell = "lg-hg2", period_s = 0.1, control = true, device.profile = "simulator"'
LIFE = 'repeat = 9\nsteps = [{}"Discharge at 1 A for 2 seconds", "Charge at 1 A for 2 seconds"]'


def activities(config):
    with contextlib.suppress(RunError), connect(config) as rig:
        return {name: rig.info(name).activity for name in rig.channels}
    return {}


@pytest.mark.slow
def test_one_command_resumes_what_is_paused_and_names_what_it_leaves(tmp_path):
    (config := tmp_path / "rig.toml").write_text(CONFIG.format(port=(port := free_port()), driven=DRIVEN))
    for name in ("life.toml", "other.toml"):
        (tmp_path / name).write_text(LIFE.format(""))
    with started("bms-daemon", "run", config) as process:
        wait_until(lambda: is_listening(port) and activities(config).get("b") == "running", 120)
        with connect(config) as rig:
            rig.send("broken", "start_procedure", procedure="other.toml")
            records = rig.records("b")
            wait_until(lambda: next(records).cycle == 3)
        (tmp_path / "life.toml").write_text(LIFE.format('"Rest for 1 second", '))
        process.kill()
    wait_until(lambda: not is_listening(port))
    (tmp_path / "other.toml").unlink()
    with started("bms-daemon", "run", config):
        wait_until(lambda: is_listening(port) and activities(config).get("b") == "paused", 120)
        with connect(config) as rig:
            records = rig.records("b")
            done = run("bms-daemon", "resume", config)
            assert wait_until(lambda: (record := next(records)).step and record).cycle == 3
        said = dict(line.split(": ", 1) for line in done.stdout.splitlines())
        assert (done.returncode, [*said]) == (1, ["a", "b", "waits", "broken"])
        assert ("--waiting" in said["waits"], "other.toml" in said["broken"]) == (True, True)
        assert [name for name, each in activities(config).items() if each == "running"] == ["a", "b"]
        run("bms-daemon", "resume", config, "--waiting")
        wait_until(lambda: activities(config)["waits"] == "running")
