"""The fixture `bms_bench`. Every pytest run beside this package loads this module, so it imports next to nothing."""

from collections.abc import AsyncIterator
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from bms_simulators.bench.fixture import BmsBench


async def _bench(tmp_path: Path) -> AsyncIterator["BmsBench"]:
    """bms-daemon on simulated cells, in virtual time: `await bms_bench.start()`, then run, inject and look."""
    from bms_simulators.bench.fixture import BmsBench

    bench = BmsBench(tmp_path / "bms-bench-state")
    try:
        yield bench
    finally:
        await bench.stop()
    if failures := bench.unseen_failures():
        pytest.fail("\n".join(["The scenario's expectations were not met:", *map(str, failures)]), pytrace=False)


def _unavailable() -> None:
    """Needs pytest-asyncio."""
    pytest.fail("bms_bench needs pytest-asyncio 1 or later: pip install -U pytest-asyncio", pytrace=False)


def _make_fixture() -> object:
    if find_spec("pytest_asyncio"):
        import pytest_asyncio

        if not getattr(pytest_asyncio, "__version__", "0.").startswith("0."):
            return pytest_asyncio.fixture(_bench, name="bms_bench", loop_scope="function")
    return pytest.fixture(_unavailable, name="bms_bench")


bms_bench = _make_fixture()
