import pytest

from bms_daemon.cli.check import check
from bms_daemon.rig.channel.plan import plan_channels
from bms_daemon.rig.config import load_config
from bms_drivers import InputError
from support import ROOT, run

GOOD = """rig = "bench1"
[channels.cell1]
cell = "lg-hg2"
period_s = 0.1
[channels.cell1.device]
profile = "simulator"
"""


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.toml")), ids=lambda path: path.name)
def test_each_example_passes_check(path, capsys):
    check(path)
    assert "is valid" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("period_s", "period", "channels.cell1.period: unknown key"),
        ("0.1", "0", "channels.cell1.period_s"),
        ("0.1", "nan", "channels.cell1.period_s"),
        ("0.1", "true", "channels.cell1.period_s"),
        ("0.1", "0,1", "line 4"),
        ('"bench1"', '"a/+"', "rig: "),
        ("cell1", '"#"', "channels.#"),
        ("lg-hg2", "lg-hg3", "channels.cell1.cell: lg-hg3"),
        ("lg-hg2", "absent.toml", "absent.toml"),
        ("period_s = 0.1", "initial_soc = 80", "initial_soc"),
        ("period_s = 0.1", 'control = "no"', "control"),
        ("period_s = 0.1", "limits.min_cell_v = 4.3", "channels.cell1.limits: min_cell_v"),
        ("period_s = 0.1", "limits.max_reading_age_s = 0.5", "max_reading_age_s"),
        ("period_s = 0.1", 'procedure = "hppc"', "control = true"),
        ("period_s = 0.1", 'control = true\nprocedure = ["Rest"]', "channels.cell1.procedure"),
        ('rig = "bench1"', 'rig = "a"\nversion = 99', "Upgrade"),
        ('rig = "bench1"', 'rig = "a"\nx = ' + "[" * 5000, "nested"),
        ('rig = "bench1"', 'rig = "a"\n' + "".join(f"channels.c{n}.cell = 1\n" for n in range(300)), "limit of 256"),
    ],
    ids=lambda text: text[:24],
)
def test_a_bad_config_is_refused_with_its_file_and_key(tmp_path, old, new, named):
    path = tmp_path / "rig.toml"
    path.write_text(GOOD.replace(old, new))
    with pytest.raises(InputError) as refusal:
        plan_channels(load_config(path))
    assert str(path) in str(refusal.value)
    assert named in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_on_windows_loads(tmp_path, encoding):
    path = tmp_path / "rig.toml"
    path.write_text("# 25 °C\n" + GOOD, encoding=encoding, newline="\r\n")
    config = load_config(path)
    assert config.channels["cell1"].period_s == 0.1
    assert config.state_dir == tmp_path / "state"
    assert config.mqtt.embedded


def test_bad_input_exits_with_status_2_and_shows_no_secret(tmp_path):
    path = tmp_path / "rig.toml"
    path.write_text(GOOD + '[mqtt]\nusername = "rig"\npassword = "hunter2"\n')
    result = run("bms-daemon", "run", path)
    assert result.returncode == 2
    assert "mqtt.password" in result.stderr
    assert "hunter2" not in result.stderr
    assert "Traceback" not in result.stderr
