"""The demo's table: redrawn in place on a terminal, and else printed a row at a time."""

import math
import textwrap
from collections import deque
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from bms_daemon.core.records import Event, Record
from bms_simulators.bench.session import Session
from bms_simulators.plant import PlantState

HEADING = "  time s  current A  voltage V  true SOC %  estimate %  2 sigma   error"
ROW_PERIOD_S = 1.0
MOST_ROWS = 20
OTHER_LINES = 11
CLOSE_POINTS = 2.0


class LiveTable:
    def __init__(self, session: Session, dashboard_url: str) -> None:
        self._session = session
        self._dashboard_url = dashboard_url
        self._console = Console(highlight=False, soft_wrap=True)
        self._live: Live | None = None
        self._rows: deque[Text] = deque(maxlen=MOST_ROWS)
        self._unprinted: list[Text] = []
        self._started = False
        self._row_due_s = 0.0
        self._records = 0
        session.bench.player.truth_listeners.append(self._show_sample)
        session.bench.player.event_listeners.append(self._show_event)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()
        if self._started:
            self._console.print(Text("\n".join(("", *self._session.summary))))

    def start(self) -> None:
        config = self._session.config
        (name, channel), address = next(iter(config.channels.items())), f"{config.mqtt.host}:{config.mqtt.port}"
        true_soc, guess = self._session.bench.player.plants[name].truth().soc, channel.initial_soc or 0.0
        for line in (
            f"A simulated {channel.cell} cell under a dynamic load, read over Modbus at {1 / channel.period_s:g} Hz.",
            f"It is at {true_soc:.0%}, but the daemon was told {guess:.0%}. Ctrl-C stops.",
            "",
            f"Dashboard  {self._dashboard_url}",
            f"MQTT       {address}, topic bms/{config.rig}/{name}/state",
            f"A fault    bms-sim inject {config.rig} {name} resistance_rise --broker {address}",
            "",
        ):
            self._console.print(Text(line))
        self._console.print(Text(HEADING, style="bold"))
        self._console.print(
            Text(f"{'start':>8}{100 * true_soc:>34.2f}{100 * guess:>12.2f}{100 * (guess - true_soc):>+17.2f}")
        )
        self._started = True
        if self._console.is_terminal and not self._console.is_dumb_terminal:
            self._live = Live(console=self._console, auto_refresh=False, redirect_stderr=False)
            self._live.start()
        self._draw(None)

    def _show_sample(self, _channel: str, truth: PlantState, record: Record | None) -> None:
        if record is None:
            return
        row = _row(truth, record)
        self._records += 1
        # Each of the first few samples gets a row, since that is where the estimate moves most.
        if truth.time_s >= self._row_due_s or self._records <= 3:
            self._row_due_s = (math.floor(truth.time_s / ROW_PERIOD_S) + 1) * ROW_PERIOD_S
            self._unprinted.append(row)
            self._draw(None)
        else:
            self._draw(row)

    def _show_event(self, _channel: str, event: Event) -> None:
        lines = textwrap.wrap(f"{event.kind}: {event.message}", self._console.width, subsequent_indent="  ")
        self._unprinted += [Text(line, style="yellow") for line in lines]
        self._draw(None)

    def _draw(self, newest: Text | None) -> None:
        if not self._started:
            return
        rows, self._unprinted = self._unprinted, []
        if self._live is None:
            for row in rows:
                self._console.print(row)
            return
        self._rows.extend(rows)
        room = max(self._console.height - OTHER_LINES - 1, 1)
        shown = [*self._rows, *([newest] if newest else [])][-room:]
        self._live.update(Group(*shown), refresh=True)


def _row(truth: PlantState, record: Record) -> Text:
    error = 100 * (record.soc - truth.soc)
    voltage = "" if record.voltage_v is None else f"{record.voltage_v:.4f}"
    row = Text(
        f"{truth.time_s:>8.1f}{record.current_a:>11.3f}{voltage:>11}{100 * truth.soc:>12.2f}"
        f"{100 * record.soc:>12.2f}{200 * record.soc_sigma:>9.2f}"
    )
    return row.append(f"{error:>+8.2f}", style="green" if abs(error) < CLOSE_POINTS else "red")
