import os
import zipfile

from support import ROOT, run


def test_the_demo_runs_from_a_built_wheel_outside_the_checkout(tmp_path):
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
    demo = run("bms-sim", "demo", "--duration", 1, "--mqtt-port", 0, "--http-port", 0, cwd=tmp_path, env=environment)
    assert demo.returncode == 0, demo.stderr
    assert "http://127.0.0.1:" in demo.stdout
