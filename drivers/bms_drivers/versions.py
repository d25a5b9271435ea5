"""The one check that a stored file is not of a later release."""

from collections.abc import Mapping
from typing import Any

from pydantic import model_validator

from bms_drivers.errors import InputError


def refuse_newer(version: object, supported: int, source: object = None) -> None:
    """A `version` that is no whole number is left to the format's own validation."""
    if isinstance(version, int) and version > supported:
        where = "" if source is None else f"{source}: "
        raise InputError(f"{where}version: {version} is newer than this program's {supported}. Upgrade bms-daemon.")


def format_version(supported: int) -> Any:
    """A model's validator. It speaks before the keys are checked, as a newer file is likely to have unknown ones."""

    def check(data: Any) -> Any:
        refuse_newer(data.get("version") if isinstance(data, Mapping) else None, supported)
        return data

    return model_validator(mode="before")(check)
