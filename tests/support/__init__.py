"""Helpers for tests that run real programs on loopback."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


def missing(what):
    """Skip for want of a program or data; in CI that is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def program(name):
    search_path = os.pathsep.join([str(BIN), os.environ.get("PATH", ""), "/usr/sbin"])
    return shutil.which(name, path=search_path) or missing(f"the program {name}")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, timeout_s=30, what="the condition"):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {timeout_s} s for {what}"
        time.sleep(0.02)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def without_progress(stderr):
    """Whether a line of progress appears depends on the host's speed, so no test of other output may see one."""
    return re.sub(r"(?m)^[ \d]{2}\d% .*\n", "", stderr)


def run(name, *arguments, timeout_s=120, **options):
    command = [program(name), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout_s, **options)
    done.stderr = done.stderr and without_progress(done.stderr)
    return done


@contextlib.contextmanager
def started(name, *arguments, **options):
    """Run a program in the background, and end it on the way out."""
    with subprocess.Popen([program(name), *map(str, arguments)], text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(15)
            except subprocess.TimeoutExpired:
                process.kill()
