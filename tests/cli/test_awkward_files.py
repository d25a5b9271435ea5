"""No file that a user names may hang or exhaust a command."""

import asyncio
import os
import resource
import subprocess
from pathlib import Path

import pytest
import tomli_w

from bms_drivers import InputError, toml_file
from support import ROOT, program, run
from support.service import emulated_rig

pytestmark = pytest.mark.slow

CHANNEL = {"cell": "lg-hg2", "device": {"profile": "simulator"}}
LOCAL = {"host": "127.0.0.1", "port": 1}
CAN = {"profile": "can", "port": "virtual:x", "fields": {"current_a": {"signal": "I"}, "voltage_v": {"signal": "U"}}}
NAMING = {
    "profile": {"channels": {"a": CHANNEL | {"device": {"profile": "odd.toml", "port": "tcp://127.0.0.1:1"}}}},
    "dbc": {"channels": {"a": CHANNEL | {"device": CAN | {"dbc": "odd.toml"}}}},
    "cell": {"channels": {"a": CHANNEL | {"cell": "odd.toml"}}},
    "password_file": {"mqtt": LOCAL | {"username": "u", "password_file": "odd.toml"}},
    "urls_file": {"alerts": {"urls_file": "odd.toml"}},
}
DEEP_KEY = "a." * 200_000 + "a"
EXHAUSTING = {
    "key": (f"{DEEP_KEY} = 1", "line 2: nested too deeply: the limit is 32"),
    "quoted key": ('"a\\"" . ' * 50_000 + "a = 1", "line 2: nested too deeply"),
    "key with no value": (DEEP_KEY, "line 2: nested too deeply"),
    "header": (f"[[{DEEP_KEY}]]", "line 2: nested too deeply"),
    "inline table": (f"x = {{ y = '#', {DEEP_KEY} = 1 }}", "line 2: nested too deeply"),
    "tables in tables": ("x = " + "{ a.a.a.a.a.a.a.a = " * 200 + "1" + " }" * 200, "the limit is 32"),
    "many keys": ("".join(f"k{number}{'.a' * 30} = 1\n" for number in range(9000)), "limit of 250,000 keys"),
    "number": ("x = 0x" + "f" * 400_000, "limit of 1000 characters"),
}


def run_in_bounds(*arguments, **options):
    """So that a failure is quick, and spares the machine."""

    def limit():
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))

    return run(*arguments, timeout_s=15, preexec_fn=limit, **options)


def write_config(folder, **top):
    (config := folder / "rig.toml").write_text(tomli_w.dumps({"rig": "rig", "channels": {"a": CHANNEL}} | top))
    return config


def assert_refused(result, *words):
    assert (result.returncode, "Traceback" in result.stderr) == (2, False), result.stderr
    assert [word for word in words if word not in result.stderr] == [], result.stderr


@pytest.mark.parametrize("key", NAMING)
def test_a_named_pipe_in_a_config_is_refused(tmp_path, key):
    os.mkfifo(tmp_path / "odd.toml")
    result = run_in_bounds("bms-daemon", "check", write_config(tmp_path, **NAMING[key]))
    assert_refused(result, "odd.toml: is a named pipe. Name an ordinary file.")


@pytest.mark.parametrize("command", ["check", "off", "scenario"])
def test_a_named_pipe_on_the_command_line_is_refused(tmp_path, command):
    os.mkfifo(pipe := tmp_path / "odd.toml")
    with_scenario = ("bms-sim", "run", write_config(tmp_path), "--scenario")
    result = run_in_bounds(*(with_scenario if command == "scenario" else ("bms-daemon", command)), pipe)
    assert_refused(result, "odd.toml: is a named pipe")


def test_a_folder_a_device_and_a_nul_are_refused(tmp_path):
    for path, words in ((tmp_path, "is a folder"), (Path("/dev/zero"), "is a device"), (Path("a\0b"), "holds a NUL")):
        with pytest.raises(InputError, match=words):
            toml_file.read_text(path)


@pytest.mark.parametrize("line", ['"$0" check <(sleep 2; cat "$1")', 'cat "$1" | "$0" check /dev/stdin'])
def test_a_shell_can_still_hand_a_config_over(tmp_path, line):
    command = ["bash", "-c", line, program("bms-daemon"), write_config(tmp_path)]
    assert "is valid" in subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout


def test_a_handed_pipe_that_never_ends_is_given_up(monkeypatch):
    monkeypatch.setattr(toml_file, "PIPE_WAIT_S", 0.1)
    reading, writing = os.pipe()
    with os.fdopen(reading), os.fdopen(writing, "w"), pytest.raises(InputError, match="has not ended"):
        toml_file.read_text(Path(f"/dev/fd/{reading}"))


@pytest.mark.parametrize(("text", "words"), EXHAUSTING.values(), ids=EXHAUSTING)
def test_toml_that_would_exhaust_the_parser_is_refused(tmp_path, text, words):
    (config := tmp_path / "rig.toml").write_text(f'rig = "rig"\n{text}\n')
    assert_refused(run_in_bounds("bms-daemon", "check", config), "rig.toml", words)


def test_the_limits_pass_over_text_comments_and_arrays(tmp_path):
    dots = "a." * 2000 + "a" * 2000
    (path := tmp_path / "any.toml").write_text(
        f"# it's {dots}\na = \"\\\"{dots}\\\\\"\nb = '{dots}\\'\nc = '''\n'{dots}''''\n"
        f'd = """\\"""\n{dots}"""\n"{dots}" = [{"0.5, " * 300_000}]\n{"k." * 31}k = 1\n'
    )
    assert list(toml_file.read_toml(path)) == ["a", "b", "c", "d", dots, "k"]


def test_every_toml_file_of_the_project_is_within_the_limits():
    folders = ("bms_daemon", "config", "drivers", "examples", "simulators")
    paths = [path for folder in folders for path in (ROOT / folder).rglob("*.toml")]
    assert paths
    assert [path for path in paths if not toml_file.read_toml(path)] == []


@pytest.mark.parametrize(
    "rubbish",
    [f"{DEEP_KEY} = 1\n", f"[x] # {'x' * 400_000}\n" + "y\n" * 9000, "y\n" * 1_500_000],
    ids=["deep key", "long header", "many lines"],
)
async def test_off_is_quick_whatever_else_the_config_holds(tmp_path, rubbish):
    async with emulated_rig(tmp_path, LOCAL, control=True) as rig:
        rig.config.write_text(rig.config.read_text() + "[z]\n" + rubbish)
        rig.plant.set_output(True)
        before_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        result = await asyncio.to_thread(run_in_bounds, "bms-daemon", "off", rig.config)
        assert ("a: the output is off" in result.stdout, rig.plant.output_on) == (True, False), result.stderr
        assert sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before_s < 4  # of CPU, as the host may be busy


async def test_a_folder_whose_name_is_not_utf8_is_refused_but_its_outputs_can_be_switched_off(tmp_path):
    (folder := tmp_path / os.fsdecode(b"Pr\xfcfstand")).mkdir()

    async def command(name):
        return await asyncio.to_thread(run, "bms-daemon", name, "rig.toml", cwd=folder, timeout_s=60)

    async with emulated_rig(folder, LOCAL, control=True) as rig:
        for name in ("run", "check"):
            assert_refused(await command(name), "Pr\\xfcfstand", "not UTF-8. Rename")
        for name in ("status", "reload"):
            result = await command(name)
            assert (result.returncode, result.stderr[:34]) == (1, "error: rig.toml: no daemon answers")
        for name in ("stop", "off"):
            rig.plant.set_output(True)
            result = await command(name)
            assert (result.returncode, rig.plant.output_on) == (0, False), result.stderr
