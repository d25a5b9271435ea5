"""Characters beyond ASCII, in what commands print and in names."""

import os

import pytest
from pydantic import TypeAdapter

from bms_daemon.core.labels import Label
from bms_daemon.core.text_table import printable
from support import run
from support.log_files import plain


def test_a_terminal_that_lacks_a_character_gets_it_spelled(tmp_path):
    (log := tmp_path / "電池.csv").write_text(plain())
    result = run("bms-daemon", "results", log, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (result.returncode, "mOhm" in result.stdout, "\\u96fb" in result.stdout) == (0, True, True), result.stderr


@pytest.mark.parametrize("name", ["👩\u200d🔬 7", "می\u200cشود", "25\u202f°C", "🏴\U000e0067\U000e007f", "\U0001fae9"])
def test_joined_emoji_and_letters_are_text(name):
    assert TypeAdapter(Label).validate_python(name) == printable(name) == name


@pytest.mark.parametrize("letter", "\n\x1b\x85\u2028\u202e")
def test_what_a_terminal_acts_on_is_not(letter):
    assert printable(f"a{letter}b") == "a b"
    with pytest.raises(ValueError, match="control character"):
        TypeAdapter(Label).validate_python(f"a{letter}b")
