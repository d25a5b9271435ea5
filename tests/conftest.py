import asyncio
import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from bms_simulators.bench.virtual_time import use_virtual_time
from support import missing
from support.mosquitto import Mosquitto

settings.register_profile(
    "quick", derandomize=True, max_examples=60, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all modules and tests, which takes a tenth of the run


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("BMS_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        missing("the measured data: set BMS_TEST_DATA to its folder")
    return Path(folder).resolve()


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as broker:
        yield broker


@pytest.fixture
async def virtual_time():
    use_virtual_time(asyncio.get_running_loop())


@pytest.fixture
def soak():
    """Whether a long test runs in its long form."""
    return bool(os.environ.get("BMS_SOAK"))
