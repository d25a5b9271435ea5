"""What `bms-daemon status` shows of a channel."""

from pydantic import BaseModel

from bms_daemon.core.records import Record
from bms_daemon.core.text_table import printable
from bms_daemon.mqtt.payloads import Activity, OutputState, ProblemKind

SHOWN_OF_INFO = {
    "output", "procedure", "steps", "cycles", "test", "cell_id", "trip", "retention", "awaits_operator", "queue"
}  # fmt: skip


class ChannelStatus(BaseModel):
    online: bool
    starting: bool = False  # nothing else is known yet
    problem: str | None = None  # why it is offline
    problem_kind: ProblemKind | None = None
    activity: Activity | None = None  # None unless the daemon drives the output
    output: OutputState | None = None  # likewise
    procedure: str | None = None
    step: str | None = None
    step_number: int | None = None
    steps: int | None = None
    cycle: int | None = None
    cycles: int | None = None
    block: str | None = None
    retention: dict[str, float] = {}
    awaits_operator: str | None = None
    queue: list[str] = []
    test: str | None = None
    cell_id: str | None = None
    trip: str | None = None
    record: Record | None = None  # the latest; None while it is offline, so that no old value looks live

    def line(self) -> str:
        if self.starting:
            return "starting"
        state = "offline" if self.problem_kind == "no_answer" else "no sample"
        parts = [_values(self.record) if self.record else f"{state}: {(self.problem or 'no record yet').rstrip('.')}"]
        if self.output == "unknown":
            parts.append("OUTPUT NOT CONFIRMED OFF")
        if self.trip:
            parts.append(f"TRIPPED: {self.trip.rstrip('.')}")
        parts += [f"{word} {name}" for word, name in (("test", self.test), ("cell", self.cell_id)) if name]
        if self.procedure:
            cycle = f" cycle {self.cycle} of {self.cycles}," if self.cycle and self.cycles != 1 else ""
            step = f"of {self.steps}: {self.step}" if self.step else "and resume would be refused"
            block = f" block {self.block}," if self.block else ""
            parts += [f"{name} at {100 * share:.1f} %" for name, share in self.retention.items()]
            parts.append(f"{self.activity} {self.procedure},{block}{cycle} step {self.step_number} {step}")
            parts += [f"then {', '.join(self.queue)}"] if self.queue else []
        elif self.activity and self.output != "unknown":
            parts.append("output on" if self.activity == "current" else "idle")
        return printable("  ".join(parts))


def _values(record: Record) -> str:
    voltage = "" if record.voltage_v is None else f"{record.voltage_v:.3f} V"
    temperature = "" if record.temperature_c is None else f"{record.temperature_c:.1f} degC"
    soc = f"SOC {100 * record.soc:5.1f} +- {200 * record.soc_sigma:4.1f} %"
    return f"{soc}  {voltage:>9}  {record.current_a:+8.3f} A  {temperature:>10}"
