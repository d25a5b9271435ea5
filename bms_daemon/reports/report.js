// One chart a turn of the event loop, so that a report of many logs can be read while the rest are drawn.
(async () => {
  const config = {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
  };
  for (const chart of document.querySelectorAll(".chart")) {
    const { data, layout } = JSON.parse(chart.firstElementChild.textContent);
    chart.replaceChildren();
    await Plotly.newPlot(chart, data, { ...layout, modebar: { orientation: "h" } }, config);
    await new Promise((resolve) => setTimeout(resolve));
  }
  document.body.dataset.drawn = "true";
})();
