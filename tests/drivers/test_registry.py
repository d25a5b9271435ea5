import re
from importlib.metadata import EntryPoint

import pytest

from bms_drivers import InputError, registry
from bms_drivers.registry import list_profiles, load_profile
from support import ROOT

MODBUS = 'driver = "modbus"\nfields.voltage_v = { address = 0 }\n'
SCPI = 'driver = "scpi"\nfields.voltage_v = { query = "V?" }\n'
SWITCH = 'control.output = { on = "A", off = "B" }\n'


def test_each_listed_profile_loads_and_is_in_the_table_of_devices():
    table = (ROOT / "docs/devices.md").read_text()
    assert len(list_profiles()) >= 16
    for name, description in list_profiles().items():
        load_profile(name)
        assert description
        assert "cannot be loaded" not in description
        assert f"| `{name}`" in table


@pytest.mark.parametrize("page", ["instruments.md", "profiles.md"])
def test_the_profiles_in_the_docs_load(lab, page):
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    profiles = [block for block in blocks if re.search("^driver =", block, re.MULTILINE)]
    assert profiles[0].count("\n") < 20
    for number, profile in enumerate(profiles):
        lab.device(profile, f"ttyUSB{number}")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: text.encode() + b"# 25 \xb0C\n",
        lambda text: f"```toml\n{text}```\n".replace(" = ", "\xa0= ").encode(),
    ],
)
def test_a_profile_loads_however_it_was_saved(tmp_path, save):
    (tmp_path / "mine.toml").write_bytes(save(MODBUS + 'description = "Prüfstand"\n'))
    assert load_profile("mine.toml", tmp_path).description == "Prüfstand"


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        ("fields = {}\n", "driver: missing"),
        ('driver = "canbus"\n', "driver: no such driver"),
        (MODBUS + "version = 4\nnovelty = 1", "version: .*Upgrade"),
        ('driver = "modbus"\nfields = {}', "fields: give at least one"),
        (MODBUS + "fields.current_a = { adress = 1 }", "fields.current_a.adress: unknown key"),
        (MODBUS + 'fields.current_a = { address = 1, type = "int16" }', "fields.current_a.type: .*'i16'"),
        (MODBUS + "fields.current_a = { address = 1, scale = 0 }", "fields.current_a.scale: must not be zero"),
        (MODBUS + "fields.current_a = { address = 1, scale = nan }", "fields.current_a.scale"),
        (MODBUS + 'fields.current_a = { address = 65535, type = "i32" }', "fields.current_a: runs past"),
        (MODBUS + "fields.current_a = { address = 1, invalid = [0x10000] }", "fields.current_a: invalid"),
        (MODBUS + 'fields.current_a = { address = 1, times = "gain" }', "fields.current_a: 'gain' is not defined"),
        (MODBUS + "fields.cell_voltage_v = { address = 1, count = 1000000 }", "count: must be from 1 to 1024"),
        (MODBUS + 'fields.cell_voltage_v = { address = 1, count = "n" }', "count: give a number, or name"),
        (MODBUS + 'addressing = "bytes"\nfields.current_a = { address = 1 }', "must be even"),
        (MODBUS + "control.output = { address = 1, on = 70000 }", "control.output.*on and off must differ"),
        (MODBUS + "control = { output = { address = 1 }, charge = [{ address = 2, value = 1 }] }", "magnitude_a"),
        (SCPI + 'fields.current_a = { query = "I?\\nOUTP ON" }', "fields.current_a.query: must be one line"),
        (SCPI + SWITCH + 'control.current_a = { command = "CURR {value}" }', "max_discharge_a"),
        (SCPI + SWITCH + 'control.arm = ["V {value.__class__}"]', "the only placeholders"),
    ],
)
def test_a_bad_profile_is_refused_with_its_file_and_key(lab, profile, message):
    with pytest.raises(InputError, match=rf"(?s)profile0\.toml: .*{message}"):
        lab.device(profile, "ttyUSB0")


@pytest.mark.parametrize(
    ("profile", "port", "keys", "message"),
    [
        ("jk_bms", "tty", {}, "profile: .*Did you mean 'jk-bms'"),
        ("modbus", "tty", {}, "profile: .*is a driver"),
        ("absent.toml", "tty", {}, "profile: .*absent.toml: No such file"),
        ("jbd", None, {}, "port: missing"),
        ("jbd", "127.0.0.1:502", {}, "port: not a port.*tcp://HOST:PORT"),
        ("jbd", "tcp://127.0.0.1", {}, "port: needs a host and a port"),
        ("jbd", "tcp://127.0.0.1:70000", {}, "port: needs a host and a port"),
        ("jbd", "tty", {"baudrate": 9600}, "baudrate: unknown key"),
        ("jbd", "tty", {"timeout_s": 0}, "timeout_s: "),
        ("jbd", "tty", {"timeout_s": True}, "timeout_s: must be a number"),
        ("jbd", "tty", {"calibration": {"cell_gain": [1, True]}}, "calibration.cell_gain.1: must be a number"),
        ("jbd", "tty", {"calibration": {"current_gain": 0}}, "calibration.current_gain: must not be zero"),
        ("daly", "tty", {}, "positive_current: missing"),
        ("pzem-017", "tty", {}, "positive_current: missing"),
        ("jk-bms", "tty", {"positive_current": "charge"}, "positive_current: this profile knows the sign"),
        ("jk-bms", "tty", {"framing": "tcp"}, "framing: "),
        ("mqtt", "mqtt://127.0.0.1", {"topic": "rig/#"}, "topic: must be one topic"),
        ("mqtt", "tcp://127.0.0.1:1883", {"topic": "a"}, "port: not a broker"),
    ],
)
def test_a_bad_device_table_is_refused_with_its_key(lab, profile, port, keys, message):
    with pytest.raises(InputError, match=rf"rig\.toml: channels\.a\.device\.{message}"):
        lab.device(profile, port, **keys)


async def test_the_driver_in_the_docs_is_found_through_its_entry_point(lab, monkeypatch):
    (source,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/profiles.md").read_text(), re.DOTALL)
    (lab.folder / "my_driver.py").write_text(source)
    (lab.folder / "BAT0").mkdir()
    (lab.folder / "BAT0/voltage_now").write_text("3700000\n")
    (lab.folder / "BAT0/current_now").write_text("-500000\n")
    monkeypatch.syspath_prepend(lab.folder)
    entry = EntryPoint("sysfs", "my_driver:DRIVER", registry.ENTRY_POINT_GROUP)
    monkeypatch.setitem(registry._drivers(), "sysfs", entry)
    reading = await lab.device("sysfs", folder="BAT0", calibration={"current_gain": 2}).read()
    assert (reading.voltage_v, reading.current_a) == (3.7, 1.0)
    assert "sysfs" in list_profiles()
