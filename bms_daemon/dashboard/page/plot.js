// Draws charts with plotly. Plotly reads markup in its labels, so no text from the broker may be passed to it.

import { fill, fromTemplate, setAttributes, setText, syncChildren } from "./dom.js";
import { colour } from "./theme.js";

const CONFIG = { displayModeBar: false, showTips: false };

let script = null;
let drawn = "";

/** Plotly is several megabytes, so it is fetched only when a chart may be wanted. */
export function loadPlotly(onLoad) {
  if (script) return;
  script = Object.assign(document.createElement("script"), { src: "plotly.min.js", onload: onLoad });
  script.onerror = () => {
    script.remove();
    script = null;
  };
  document.head.append(script);
}

/** Draw the charts that `describe` gives, unless the same `content` is on show already. */
export function showCharts(parent, content, describe) {
  if (!window.Plotly) return;
  const wanted = `${document.documentElement.dataset.theme} ${parent.clientWidth} ${content}`;
  if (wanted === drawn) return;
  drawn = wanted;

  const charts = describe();
  const plotOf = (panel) => panel.querySelector(".plot");
  for (const panel of parent.children) {
    if (!charts.some((chart) => chart.id === panel.dataset.key)) Plotly.purge(plotOf(panel));
  }
  syncChildren(parent, charts, { key: (chart) => chart.id, create: () => fromTemplate("chart-template"), update: label });
  // All sizes are read before any chart is drawn, which saves a layout of the page for each.
  const plots = [...parent.children].map(plotOf);
  const sizes = plots.map((plot) => ({ width: plot.clientWidth, height: plot.clientHeight }));
  const style = sharedStyle();
  charts.forEach(({ traces, layout }, index) => {
    const axes = { xaxis: { ...style.axis, ...layout.xaxis }, yaxis: { ...style.axis, nticks: 6, ...layout.yaxis } };
    const empty = { annotations: traces.length ? [] : [style.noData] };
    axes.xaxis.visible = axes.yaxis.visible = traces.length > 0;
    Plotly.react(plots[index], traces, { ...style.layout, ...layout, ...axes, ...sizes[index], ...empty }, CONFIG);
  });
}

function label(panel, { title, unit, size, legend }) {
  fill(panel, { title, unit });
  setAttributes(panel, { "data-size": size });
  setAttributes(panel.querySelector(".plot"), { role: "img", "aria-label": `Chart of ${title.toLowerCase()}` });
  syncChildren(panel.querySelector(".legend"), legend, {
    key: ({ name }) => name,
    create: () => document.createElement("span"),
    update(entry, { name, key, area }) {
      setText(entry, name);
      setAttributes(entry, { style: `--key:var(--${key})`, "data-area": Boolean(area) });
    },
  });
}

function sharedStyle() {
  return {
    axis: {
      gridcolor: colour("grid"),
      zeroline: false,
      fixedrange: true,
      ticklabelstandoff: 4,
      ticklabeloverflow: "allow",
      showspikes: false,
    },
    noData: { text: "No data", showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5 },
    layout: {
      margin: { l: 46, r: 18, t: 8, b: 36 },
      font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: colour("muted") },
      paper_bgcolor: "transparent",
      plot_bgcolor: "transparent",
      showlegend: false,
      dragmode: false,
      hovermode: "x unified",
      hoverlabel: { bgcolor: colour("panel"), bordercolor: colour("line"), font: { color: colour("text") } },
    },
  };
}
