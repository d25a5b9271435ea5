"""A config's `[alerts]` table."""

from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from bms_daemon.core.records import EventKind
from bms_daemon.core.toml_file import Table

USUAL_EVENTS: tuple[EventKind, ...] = (
    "trip", "still_tripped", "output_off_failed", "guard_lost", "device_lost", "chamber_failed",
    "test_ended", "cycler_idle", "procedure_paused", "journal_nearly_full", "journal_full", "journal_failed",
    "subscription_refused",
)  # fmt: skip


class AlertSettings(Table):
    """The addresses stay out of the config, as most hold a password or a token."""

    urls_file: Path | None = None
    urls_env: str | None = None
    events: tuple[EventKind, ...] = USUAL_EVENTS
    period_s: float = Field(default=60.0, ge=1, le=86_400)

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.urls_file is None) == (self.urls_env is None):
            raise ValueError("give one of urls_file and urls_env")
        return self
