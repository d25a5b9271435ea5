import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from support import missing
from support.mosquitto import Mosquitto

settings.register_profile(
    "quick", derandomize=True, max_examples=60, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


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
