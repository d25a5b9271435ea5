"""What a reload did."""

from pydantic import BaseModel, Field


class Changes(BaseModel):
    added: list[str] = Field(default_factory=list)
    changed: dict[str, list[str]] = Field(default_factory=dict)  # each channel's keys and files that differ
    removed: list[str] = Field(default_factory=list)
    unchanged: list[str] = Field(default_factory=list)
    alerts_changed: bool = False
    notes: list[str] = Field(default_factory=list)  # what the channels now do by themselves, or wait for
    warnings: list[str] = Field(default_factory=list)  # outputs that did not answer

    def lines(self) -> list[str]:
        lines = [
            *(f"{name}: added" for name in self.added),
            *(f"{name}: changed ({', '.join(what)})" for name, what in self.changed.items()),
            *(f"{name}: removed" for name in self.removed),
            *["alerts: changed"] * self.alerts_changed,
        ]
        if not lines:
            return ["Nothing has changed."]
        return [*lines, *self.notes, *[f"{len(self.unchanged)} other channel(s) left alone."] * bool(self.unchanged)]
