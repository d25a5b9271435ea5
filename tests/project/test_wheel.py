import os
import zipfile

import pytest

from support import ROOT, run


@pytest.mark.slow
@pytest.mark.soak
def test_a_built_wheel_is_whole_and_runs_outside_the_checkout(tmp_path, soak):
    run("python", "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    packages = [ROOT / "bms_daemon", ROOT / "drivers/bms_drivers", ROOT / "simulators/bms_simulators"]
    sources = {path.relative_to(package.parent) for package in packages for path in package.rglob("*.*")}
    assert [path for path in sources if "__pycache__" not in path.parts and not (site / path).exists()] == []

    environment = os.environ | {"PYTHONPATH": str(site)}
    found = run("python", "-c", "import bms_daemon; print(bms_daemon.__file__)", cwd=tmp_path, env=environment)
    assert found.stdout.startswith(str(site))
    assert "ea-psb" in run("bms-daemon", "list", cwd=tmp_path, env=environment, check=True).stdout
    if soak:  # it compiles the kernel afresh
        ports = ["--mqtt-port", 0, "--http-port", 0]
        demo = run("bms-sim", "demo", "--duration", 1, *ports, cwd=tmp_path, env=environment, check=True)
        assert "http://127.0.0.1:" in demo.stdout
