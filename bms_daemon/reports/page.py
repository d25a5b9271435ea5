"""One HTML file that needs no network. Every string given to a `Page` is shown as text."""

import base64
import hashlib
import json
from collections.abc import Sequence
from html import escape
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

from plotly.offline import get_plotlyjs

from bms_daemon.core.output_files import written_whole
from bms_daemon.core.text_table import TextTable
from bms_daemon.reports.charts import Figure


class Page:
    def __init__(self, title: str) -> None:
        self._title = title
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def notes(self, lines: Sequence[str], *, warning: bool = False) -> None:
        if lines:
            items = "".join(f"<li>{escape(line)}</li>" for line in lines)
            self._parts.append(f'<ul class="{"warnings" if warning else "notes"}">{items}</ul>')

    def table(self, table: TextTable) -> None:
        head = "".join(f"<th>{escape(name)}</th>" for name in table.header)
        body = "".join("<tr>" + "".join(f"<td>{escape(entry)}</td>" for entry in row) + "</tr>" for row in table.rows)
        kind = "table ends-in-text" if table.ends_in_text else "table"
        self._parts.append(
            f'<div class="{kind}"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
        )

    def folded_table(self, title: str, table: TextTable, *, is_open: bool) -> None:
        self._parts.append(f"<details{' open' if is_open else ''}><summary>{escape(title)}</summary>")
        self.table(table)
        self._parts.append("</details>")

    def charts(self, *figures: Figure) -> None:
        """Side by side where the window is wide enough."""
        self._parts.append(f'<div class="charts">{"".join(map(_chart, figures))}</div>')

    def write(self, path: Path) -> None:
        assets = files("bms_daemon.reports")
        scripts = (get_plotlyjs(), assets.joinpath("report.js").read_text("utf-8"))
        policy = (
            "default-src 'none'; style-src 'unsafe-inline'; img-src data: blob:; "
            f"script-src {' '.join(map(_script_hash, scripts))}"
        )
        lines = [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">',
            f"<title>{escape(self._title)}</title>",
            f"<style>{assets.joinpath('report.css').read_text('utf-8')}</style></head><body><main>",
            f"<h1>{escape(self._title)}</h1>",
            *self._parts,
            f"<footer>bms-daemon {version('bms-daemon')}. Drag across a chart to zoom; double-click to reset. "
            "Long logs are thinned to the lowest and highest value of each short stretch.</footer></main>",
            *(f"<script>{script}</script>" for script in scripts),
            "</body></html>",
        ]
        # A file name that is not valid UTF-8 reaches us with surrogates in it.
        with written_whole(path) as scratch:
            scratch.write_bytes("\n".join(lines).encode("utf-8", errors="replace"))


def _chart(figure: Figure) -> str:
    data = json.dumps(figure, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return (
        f'<div class="chart" style="height:{figure["layout"]["height"]}px">'
        f'<script type="application/json">{data}</script></div>'
    )


def _script_hash(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
