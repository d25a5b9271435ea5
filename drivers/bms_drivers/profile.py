"""What the profiles of all drivers have in common."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from bms_drivers.settings import DeviceContext
from bms_drivers.toml_file import Table
from bms_drivers.versions import format_version

PROFILE_VERSION = 3
NOT_A_NUMBER = 9e37  # from SCPI, but met elsewhere too: 9.9E37 is over range, and 9.91E37 not measured

WindowValue = Literal["min_voltage_v", "max_voltage_v", "floor_voltage_v", "trip_voltage_v", "watchdog_s"]
PositiveCurrent = Literal["discharge", "charge"]


def _check_scale(scale: float) -> float:
    if not 1e-30 < abs(scale) < 1e30:
        raise ValueError("must not be zero, and must lie between 1e-30 and 1e30 in size")
    return scale


def _check_command(text: str) -> str:
    if not (text.strip() and text.isascii() and text.isprintable()):
        raise ValueError("must be one line of plain ASCII; the terminator is added for you")
    return text


Scale = Annotated[float, AfterValidator(_check_scale)]
Command = Annotated[str, Field(max_length=256), AfterValidator(_check_command)]


def template_of(*names: str) -> AfterValidator:
    """Validates a command in which `{name}` stands for a number."""

    def check(text: str) -> str:
        rest = fill(text, dict.fromkeys(names, 0.0))
        if "{" in rest or "}" in rest:
            raise ValueError("the only placeholders here are " + ", ".join(f"{{{name}}}" for name in names))
        return text

    return AfterValidator(check)


def fill(template: str, values: dict[str, float]) -> str:
    for name, value in values.items():
        template = template.replace(f"{{{name}}}", f"{value + 0.0:.6f}".rstrip("0").rstrip("."))
    return template


class ProfileHeader(Table):
    version: Annotated[int, Field(ge=1)] = PROFILE_VERSION
    driver: str
    description: str = ""

    _check_version = format_version(PROFILE_VERSION)


def scaled(raw: float, scale: float) -> float:
    return raw / divisor_of(scale)


def divisor_of(scale: float) -> float:
    """Dividing by 10000 gives 3.7 where multiplying by 1e-4 gives 3.7000000000000006, which can cross a limit."""
    divisor = 1 / scale
    return round(divisor) if abs(divisor - round(divisor)) < 1e-9 * abs(divisor) else divisor


def required_sign(positive_current: PositiveCurrent | None, why: str, context: DeviceContext) -> float:
    if positive_current is None:
        raise context.error(
            "positive_current",
            f'missing. {why} Say what a positive reading means: "discharge" or "charge". '
            "`check --probe` under a known load shows whether you chose well: discharge must be positive.",
        )
    return 1.0 if positive_current == "discharge" else -1.0
