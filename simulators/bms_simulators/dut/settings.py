"""The keys of a device file that say what the device under test is, and how it is reached."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, Field, InstanceOf, model_validator

from bms_daemon.cell import Cell
from bms_drivers.device import MAX_CELLS
from bms_drivers.settings import DeviceSettings
from bms_drivers.toml_file import Table
from bms_simulators.plant.settings import named_cell

MAX_REPORTS = 8
TIMEOUT_PERIODS = 3
WIRED_KEYS = {"command", "reset_command", "lock_step", "front_end", "cell_emulator", "report"}

Word = Annotated[str, Field(pattern=r"^[^\x00]*$")]
Switch = Annotated[bool, Field(strict=True)]


def _require_words(command: object) -> object:
    if not isinstance(command, list | tuple) or not command:
        raise ValueError('give the program and its arguments as a list, such as ["./bms", "--port", "{port}"]')
    return command


def _read_cell(cell: object) -> object:
    if isinstance(cell, dict):
        return Cell.model_validate(named_cell(cell))
    if not (cell and isinstance(cell, str | Path | Cell)):
        raise ValueError("give a preset's name, a cell file, or a table of datasheet numbers.")
    return cell if isinstance(cell, Cell) else str(cell)


Command = Annotated[tuple[Word, ...], BeforeValidator(_require_words)]
Reports = Annotated[
    tuple[DeviceSettings, ...],
    Field(max_length=MAX_REPORTS),
    BeforeValidator(lambda tables: [tables] if isinstance(tables, dict) else tables),
]


class FrontEndSettings(Table):
    """An emulator, and the port where the device finds it. Other keys are the emulator's own."""

    model_config = ConfigDict(extra="allow")

    profile: str
    tcp: int | None = Field(default=None, ge=0, le=65535)
    pty: Word | None = Field(default=None, min_length=1)
    serial: Word | None = Field(default=None, min_length=1)
    can: str | None = Field(default=None, pattern=r"^\w+:[^\x00]+$")  # python-can's interface and channel
    host: Word = Field(default="127.0.0.1", min_length=1)

    @property
    def ports(self) -> int:
        return sum(port is not None for port in (self.tcp, self.pty, self.serial, self.can))

    @model_validator(mode="after")
    def _check_port(self) -> Self:
        if self.ports > 1 or "port" in (self.model_extra or {}):
            raise ValueError("say where it is offered with one of tcp, pty, serial and can")
        return self


class DutSettings(Table):
    path: Path  # of the file itself; not a key
    cell: Annotated[Word | InstanceOf[Cell], BeforeValidator(_read_cell)]
    cells: int = Field(default=1, ge=1, le=MAX_CELLS)
    parallel: int = Field(default=1, ge=1, le=10_000)
    period_s: float = Field(default=1.0, ge=0.005, le=60)
    balance_ohm: float | None = Field(default=None, ge=1e-3, le=1e6)
    reports_soc: Switch = True
    timeout_s: float = Field(default=10.0, ge=0.01, le=86_400)
    start_timeout_s: float = Field(default=30.0, ge=0.01, le=86_400)

    object: Word | Callable[..., Any] | None = None
    arguments: dict[str, Any] = Field(default_factory=dict)

    command: Command | None = None
    reset_command: Command | None = None
    lock_step: Switch = False
    front_end: FrontEndSettings | None = None
    cell_emulator: dict[str, Any] | None = None
    report: Reports = ()

    @property
    def folder(self) -> Path:
        return self.path.absolute().parent

    @property
    def in_real_time(self) -> bool:
        return self.object is None and not self.lock_step

    @property
    def longest_silence_s(self) -> float:
        """In the scenario's time."""
        return max(self.timeout_s, TIMEOUT_PERIODS * self.period_s)

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        wired = sorted(self.model_fields_set & WIRED_KEYS)
        if self.object is not None:
            if wired:
                raise ValueError(f"an object is called directly. Remove {', '.join(wired)}, or remove object.")
            return self
        if self.arguments:
            raise ValueError("arguments are for an object. Put a program's in its command.")
        if self.front_end is None and self.cell_emulator is None:
            raise ValueError("say what the device is: give an object, or the [front_end] or [cell_emulator] it reads.")
        if self.cell_emulator is not None and self.lock_step:
            raise ValueError("a BMS on a cell emulator runs in real time. Remove lock_step.")
        if self.front_end and not (self.command or self.front_end.ports):
            raise ValueError("front_end: give tcp, pty, serial or can, or a command for the bench to start.")
        if not self.report and (self.reports_soc or self.lock_step):
            raise ValueError(
                "report: missing. Say how the device's SOC comes back. "
                "One that has none needs reports_soc = false, and runs in real time."
            )
        return self
