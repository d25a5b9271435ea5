"""A scenario file: the plants, what happens to them and when, and what is expected to come of it."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, Field, PrivateAttr, model_validator

from bms_daemon.mqtt.commands import parse_command
from bms_drivers import InputError
from bms_drivers.toml_file import Table, read_toml, validate
from bms_drivers.versions import format_version
from bms_simulators.plant import Setup
from bms_simulators.plant.faults import MAX_FAULTS, MAX_TIME_S, BaseFault, Seconds
from bms_simulators.scenarios.expectations import Expectation

VERSION = 3  # each adds keys to the one before
SETTLING_S = 10.0


class TimedCommand(Table):
    """Other keys are the command's own, as on the `command` topic."""

    model_config = ConfigDict(extra="allow")

    at_s: Seconds = 0.0
    channel: str | None = None
    command: str
    ok: bool = True  # what the reply must say

    @property
    def payload(self) -> dict[str, Any]:
        return self.model_dump(exclude={"at_s", "channel", "ok"})

    @model_validator(mode="after")
    def _check_command(self) -> "TimedCommand":
        if self.ok:
            parse_command({"id": "unsent"} | self.payload)
        return self


class Scenario(Setup):
    version: int = Field(default=VERSION, ge=1, strict=True)
    description: str = ""
    duration_s: float | None = Field(default=None, gt=0, le=MAX_TIME_S)
    max_lateness_s: float | None = Field(default=None, gt=0, le=MAX_TIME_S)  # holds in real time only
    channels: dict[str, Setup] = Field(default_factory=dict)
    commands: tuple[TimedCommand, ...] = Field(default=(), max_length=MAX_FAULTS)
    expect: tuple[Expectation, ...] = Field(default=(), max_length=MAX_FAULTS)

    _source: str = PrivateAttr(default="the scenario")

    _check_version = format_version(VERSION)

    @model_validator(mode="after")
    def _check_duration(self) -> "Scenario":
        for index, expectation in enumerate(self.expect):
            if self.duration_s is not None and expectation.last_named_s > self.duration_s:
                raise ValueError(f"expect.{index}: lies beyond duration_s. Lengthen the run, or expect it sooner.")
        return self

    @property
    def source(self) -> str:
        return self._source

    @property
    def planned_s(self) -> float | None:
        """How long to run. Without `duration_s`, expectations end it a little after the last time that is named."""
        if self.duration_s is not None or not self.expect:
            return self.duration_s
        times_s = [fault.at_s for setup in (self, *self.channels.values()) for fault in setup.faults]
        times_s += [command.at_s for command in self.commands]
        times_s += [expectation.last_named_s for expectation in self.expect]
        return max(times_s) + SETTLING_S

    def too_late(self) -> list[str]:
        """A warning for each fault and command that the run ends before."""
        if self.duration_s is None:
            return []
        setups = {"": self} | {f"channels.{name}.": setup for name, setup in self.channels.items()}
        timed: dict[str, Sequence[BaseFault | TimedCommand]] = {
            f"{prefix}faults": setup.faults for prefix, setup in setups.items()
        }
        return [
            f"{self.source}: {key}.{index}.at_s: {part.at_s:g} s is not before the run's end at {self.duration_s:g} s, "
            "so it tests nothing. Lengthen the run, or time it sooner."
            for key, parts in (timed | {"commands": self.commands}).items()
            for index, part in enumerate(parts)
            if part.at_s >= self.duration_s
        ]

    def setup_for(self, channel: str, base: Setup) -> Setup:
        """The channel's own table over the scenario's, over `base`."""
        setup = self.channels.get(channel, Setup()).over(self.over(base))
        faults = tuple(fault for fault in setup.faults if fault.channel in (None, channel))
        return setup.model_copy(update={"faults": faults})

    def require_channels_among(self, channels: Collection[str], cure: str | None = None) -> None:
        named = {f"channels.{name}": name for name in self.channels}
        for key in ("faults", "commands", "expect"):
            named |= {f"{key}.{index}.channel": part.channel for index, part in enumerate(getattr(self, key))}
        cure = cure or f"Give one of {', '.join(channels)}."
        for key, name in named.items():
            if name is not None and name not in channels:
                raise InputError(f"{self.source}: {key}: no channel {name!r}. {cure}")


def parse_scenario(data: object, source: str, folder: Path) -> Scenario:
    scenario = validate(Scenario, data, source).anchored(folder)
    channels = {name: setup.anchored(folder) for name, setup in scenario.channels.items()}
    scenario = scenario.model_copy(update={"channels": channels})
    scenario._source = source
    return scenario


def load_scenario(path: Path) -> Scenario:
    if not (data := read_toml(path)):
        raise InputError(f"{path}: empty, so it would test nothing. Is it the right file?")
    return parse_scenario(data, str(path), path.absolute().parent)
