"""Messages name arguments in Python and flags in a command, and their advice can be followed."""

import ast
import inspect
import re
import shlex
from dataclasses import fields

import pytest
import typer
from typer.testing import CliRunner

import bms_daemon
from bms_daemon import InputError, analyse, connect, fit_cell, open_journal, read_log, replay
from bms_daemon.api.journal import RigJournal
from bms_daemon.cli.main import app
from bms_daemon.core.wording import naming_flags, option
from bms_daemon.logs.options import ReadKeywords, ReadOptions
from support import ROOT, run
from support.log_files import assert_is_the_test, plain, table, with_row

PACKAGE = ROOT / "bms_daemon"
# Only a command reaches these.
OF_COMMANDS = ("cli/", "dashboard/", "mqtt/embedded.py", "rig/links/alerts.py")
TREES = {
    name: ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
    if not (name := str(path.relative_to(PACKAGE))).startswith(OF_COMMANDS)
}
READING = {field.name for field in fields(ReadOptions)}


def arguments_of(*functions):
    return {name for function in functions for name in inspect.signature(function).parameters} | READING


def flags_of(*names):
    commands = typer.main.get_command(app).commands
    return {flag for name in names for parameter in commands[name].params for flag in parameter.opts}


def test_no_message_in_the_source_spells_out_a_flag():
    spelt = []
    for name, tree in TREES.items():
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        texts = (node for node in ast.walk(tree) if isinstance(node, ast.Constant) and node not in docstrings)
        # A whole command line is the same advice in both worlds.
        spelt += [(name, n.lineno) for n in texts if re.search(r"(?<![\w-])--[a-z]", re.sub("`.*?`", "", str(n.value)))]
    assert spelt == []


def options_named_in(folder):
    return {
        call.args[0].value
        for name, tree in TREES.items()
        for call in ast.walk(tree)
        if name.startswith(folder) and isinstance(call, ast.Call) and getattr(call.func, "id", "") == "option"
        if isinstance(call.args[0], ast.Constant)
    }


@pytest.mark.parametrize(
    ("folder", "functions", "commands"),
    [
        ("logs/", [read_log], ["replay", "results", "fit", "tune", "study"]),
        ("results/", [analyse, RigJournal.results], ["results"]),
        ("identification/", [fit_cell], ["fit"]),
        ("api/fitting", [fit_cell], ["fit"]),
        ("api/replaying", [replay], ["replay"]),
        ("api/times", [RigJournal.tests, RigJournal.records], ["tests", "export", "results", "fit"]),
        ("api/connection", [connect], []),
    ],
)
def test_every_option_that_a_message_names_is_taken_by_all_that_can_give_the_message(folder, functions, commands):
    named = options_named_in(folder)
    assert named
    for function in functions:
        assert named <= arguments_of(function)
    with naming_flags():
        for command in commands:
            assert {option(name) for name in named} <= flags_of(command)


def test_no_option_is_named_that_exists_nowhere():
    assert options_named_in("") <= arguments_of(analyse, connect, fit_cell, open_journal, replay, RigJournal.results)
    assert ReadKeywords.__annotations__.keys() == READING
    for function in (read_log, analyse, replay, fit_cell, RigJournal.log, RigJournal.results):
        assert inspect.signature(function).parameters["reading"].kind is inspect.Parameter.VAR_KEYWORD


TROUBLES = {
    "a bad row": (plain() + with_row(plain(), 2, "1200,oops,3.8,25").split("\n")[1] + "\n1300,0,3.8,25\n", 97),
    "no unit": (table("Time (s),Current,Voltage (V)", "{s},{in_ma},{v}"), 96),
    "two voltages": (table("t,I,U,U", "{s},{in},{v},7.4"), 96),
    "a heading with spaces": (
        table("Time (s),I(A),U(V)", "{s},{in},{v}") + table("", "{s},{in},{v}").lstrip(),
        192,
    ),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_advice_works_when_it_is_pasted(tmp_path, trouble):
    text, rows = TROUBLES[trouble]
    (path := tmp_path / "log --id.csv").write_text(text)
    with pytest.raises(InputError, match="log --id") as refusal:
        analyse(path)
    advice = eval(f"dict({re.search(r'[a-z_]+=(True|{.*?})', str(refusal.value))[0]})")
    assert len(read_log(str(path), **advice).time_s) == rows
    assert analyse(path, **advice).steps["charge_ah"].sum() > 0.1

    with pytest.raises(InputError) as refusal:
        CliRunner().invoke(app, ["results", str(path)], catch_exceptions=False)
    flags = shlex.split(re.search(r" (--[a-z-]+( '.*?'| \w+=\w+)?)", str(refusal.value).partition(".csv")[2])[1])
    assert CliRunner().invoke(app, ["results", str(path), *flags]).exit_code == 0
    assert option("sheet") == "`sheet=`"  # the command has left nothing behind


def test_keywords_go_over_read_options(tmp_path):
    (path := tmp_path / "log.csv").write_text(table("time_s,a,b", "{s},{in_ma},{v}"))
    options = ReadOptions(columns={"current": "a", "voltage": 3}, units={"current": "A"})
    log = read_log(path, options, units={"current": "mA"}, current_sign="charge-positive")
    assert_is_the_test(log, has_temperature=False)
    with pytest.raises(InputError, match=r"`units=`: log\.csv has been read already"):
        analyse(log, units={"current": "mA"})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: read_log("x", current_sign="up"), 'Give current_sign="discharge-positive" or "charge-positive"'),
        (lambda: read_log("x", column={}), "`column=`: unknown argument.* columns,"),
        (lambda: read_log("x", units="mA"), 'takes a dict.*units={"current": "mA"}'),
        (lambda: read_log(None), "path: cannot be a NoneType"),
        (lambda: analyse("rig.toml"), r"open_journal\(config\)\.log"),
        (lambda: replay([1.0], "lg-hg2"), "log: cannot be a list"),
        (lambda: replay("x", 3), "cell: cannot be a int"),
        (lambda: fit_cell([]), "logs: there is none"),
        (lambda: fit_cell("x", method="best"), 'Give method="least-squares" or "pulse-edges"'),
        (lambda: open_journal("absent"), "absent: there is no journal"),
        (lambda: connect("rig.toml", timeout_s=0), "timeout_s=0: give seconds"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_importing_the_package_imports_nothing_else():
    code = "import sys; old = {*sys.modules}; import bms_daemon; print(*{m.split('.')[0] for m in {*sys.modules} - old}"
    new = run("python", "-c", code + " - sys.stdlib_module_names, sum('bms_' in m for m in sys.modules))", check=True)
    assert new.stdout.split() == ["bms_daemon", "1"]
    assert all(callable(getattr(bms_daemon, name)) and name in dir(bms_daemon) for name in bms_daemon.__all__)
    assert (read_log, analyse) == (bms_daemon.logs.read_log, bms_daemon.results.analyse)


def test_help_and_the_list_of_tests_wait_for_no_table_or_filter():
    code = "import sys, bms_daemon.cli.main; a = 'numpy' in sys.modules; from bms_daemon import open_journal, connect"
    done = run("python", "-c", code + "; print(a, {'polars', 'numba'} & {*sys.modules})", check=True)
    assert done.stdout == "False set()\n"
