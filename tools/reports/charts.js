// Draws each <figure class="chart"> from the JSON inside it, which tools/reports/charts.py wrote.
// Dragging zooms every panel of a figure, and a double click shows all of it again.
"use strict";

const AXIS_WIDTH = 72;
const PANELS_AN_AXIS = 5; // so that a tall figure has a time axis on every screen
const LANE_HEIGHT = 20;
const LIMIT_COLOUR = "#c1272d";
const DATES = [
  [3600 * 24 * 365, "{YYYY}", null, null, null, null, null, null, 1],
  [3600 * 24 * 28, "{MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [3600 * 24, "{D} {MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [60, "{HH}:{mm}", "\n{D} {MMM} {YYYY}", null, "\n{D} {MMM}", null, null, null, 1],
  [0.001, "{HH}:{mm}:{ss}", "\n{D} {MMM} {YYYY}", null, "\n{D} {MMM}", null, null, null, 1],
];

function unpacked({ origin, exact, data }) {
  const bytes = Uint8Array.from(atob(data), (letter) => letter.charCodeAt(0));
  const numbers = exact ? new Float64Array(bytes.buffer) : new Float32Array(bytes.buffer);
  return Array.from(numbers, (number) => (Number.isFinite(number) ? number + origin : null));
}

function shortNumber(value) {
  return value == null ? "" : String(Number(value.toPrecision(6)));
}

function moment(seconds, dated) {
  if (seconds == null) return "";
  if (!dated) return `${shortNumber(seconds)} s`;
  return `${new Date(seconds * 1000).toISOString().slice(0, 19).replace("T", " ")} UTC`;
}

function clipped(plot, draw) {
  const { ctx, bbox } = plot;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  draw(ctx, bbox);
  ctx.restore();
}

function fillSpans(plot, { spans, colour }, top, height) {
  plot.ctx.fillStyle = colour;
  plot.ctx.beginPath();
  for (let i = 0; i < spans.length; i += 2) {
    const [left, right] = [spans[i], spans[i + 1]].map((time) => plot.valToPos(time, "x", true));
    plot.ctx.rect(left, top, Math.max(right - left, devicePixelRatio), height);
  }
  plot.ctx.fill();
}

// Points that may be wild stretch the axis by its own length at most.
function valueRange(plot, panel, roles) {
  let [low, high] = [Infinity, -Infinity];
  const wild = [];
  const [first, last] = plot.series[0].idxs;
  roles.forEach((role, i) => {
    if (!plot.series[i + 1].show) return;
    plot.data[i + 1].forEach((value, row) => {
      if (value == null || row < first || row > last || (panel.logarithmic && value <= 0)) return;
      if (role === "outliers") wild.push(value);
      else if (role !== "edge") [low, high] = [Math.min(low, value), Math.max(high, value)];
    });
  });
  for (const limit of panel.limits) [low, high] = [Math.min(low, limit), Math.max(high, limit)];
  if (low > high) return panel.logarithmic ? [0.1, 10] : [0, 1];
  if (panel.logarithmic) return [Math.max(Math.min(low, 0.5), 0.05), high * 1.5];
  const reach = high - low || Math.abs(high) || 1;
  const near = wild.filter((value) => value > low - reach && value < high + reach);
  for (const value of near) [low, high] = [Math.min(low, value), Math.max(high, value)];
  return [low - 0.12 * reach, high + 0.12 * reach];
}

function markBeyondTheEdge(plot, roles) {
  const size = 5 * devicePixelRatio;
  clipped(plot, (ctx, box) => {
    roles.forEach((role, i) => {
      if (role !== "outliers" || !plot.series[i + 1].show) return;
      ctx.fillStyle = plot.series[i + 1].stroke();
      plot.data[i + 1].forEach((value, row) => {
        const side = value == null ? 0 : (value > plot.scales.y.max) - (value < plot.scales.y.min);
        if (!side) return;
        const x = plot.valToPos(plot.data[0][row], "x", true);
        const y = side > 0 ? box.top : box.top + box.height;
        const base = y + 1.8 * side * size;
        ctx.fill(new Path2D(`M${x} ${y}L${x - size} ${base}L${x + size} ${base}Z`));
      });
    });
  });
}

function panelChart(panel, time) {
  const tables = [[time]];
  const [series, roles, bands] = [[], [], []];
  const value = (_, number) => shortNumber(number);
  for (const line of panel.lines) {
    if (line.low) {
      tables[0].push(unpacked(line.high), unpacked(line.low));
      const edge = { class: "edge", stroke: "transparent", points: { show: false } };
      bands.push({ series: [series.length + 1, series.length + 2], fill: `${line.colour}33` });
      series.push({ ...edge }, { ...edge });
      roles.push("edge", "edge");
    }
    tables[0].push(unpacked(line.values));
    const label = line.low ? `${line.label} ± 2 sd` : line.label;
    const points = { show: false };
    series.push({ label, stroke: line.colour, width: 1, spanGaps: line.sparse, points, value });
    roles.push("line");
  }
  for (const dots of panel.points) {
    tables.push([unpacked(dots.time), unpacked(dots.values)]);
    const size = dots.outliers ? 7 : tables.at(-1)[0].length > 300 ? 3 : 5;
    const points = { show: true, size, width: 0, fill: dots.colour };
    series.push({ label: dots.label, stroke: dots.colour, fill: dots.colour, paths: () => null, points, value });
    roles.push(dots.outliers ? "outliers" : "points");
  }
  const drawLimits = (plot) =>
    clipped(plot, (ctx, box) => {
      ctx.fillStyle = LIMIT_COLOUR;
      for (const limit of panel.limits) {
        ctx.fillRect(box.left, plot.valToPos(limit, "y", true), box.width, devicePixelRatio);
      }
    });
  const decades = (_, ticks) => ticks.map((tick) => (Math.log10(tick) % 1 ? null : tick));
  return {
    data: tables.length > 1 ? uPlot.join(tables) : tables[0],
    height: panel.height,
    series,
    bands,
    scale: { distr: panel.logarithmic ? 3 : 1, range: (plot) => valueRange(plot, panel, roles) },
    axis: {
      values: (_, ticks) => ticks.map(shortNumber),
      ...(panel.logarithmic && { filter: decades, grid: { show: false }, ticks: { show: false } }),
    },
    draw: [drawLimits, (plot) => markBeyondTheEdge(plot, roles)],
    label: panel.label,
  };
}

function laneChart(lanes, time) {
  const draw = (plot) =>
    clipped(plot, (ctx, box) => {
      const row = box.height / lanes.length;
      ctx.font = `${11 * devicePixelRatio}px system-ui, sans-serif`;
      [ctx.textAlign, ctx.textBaseline] = ["left", "top"];
      lanes.forEach((lane, i) => {
        fillSpans(plot, lane, box.top + (i + 0.58) * row, 0.36 * row);
        ctx.fillStyle = "#1a1a1a";
        ctx.fillText(lane.label, box.left + 2, box.top + (i + 0.06) * row);
      });
    });
  return {
    data: [time, time.map(() => null)],
    height: 1.3 * LANE_HEIGHT * lanes.length,
    series: [{ class: "edge" }],
    scale: { range: [0, 1] },
    axis: { values: () => [], grid: { show: false }, ticks: { show: false } },
    draw: [draw],
    bare: true,
  };
}

function caption(figure, shades) {
  const note = document.createElement("figcaption");
  for (const { label, colour } of shades) {
    const swatch = document.createElement("i");
    swatch.style.background = `${colour}40`;
    note.append(swatch, `${label}. `);
  }
  const hint = document.createElement("span");
  hint.textContent = "Drag to zoom, and double-click to see it all.";
  if (figure.stride > 1) hint.append(` Lines keep the extremes of every ${figure.stride} steps.`);
  note.append(figure.dated ? "Times are UTC. " : "Times are in seconds. ", hint);
  return note;
}

function drawFigure(element, number) {
  const figure = JSON.parse(element.querySelector("script").textContent);
  const time = unpacked(figure.time);
  const withSpans = (lane) => ({ ...lane, spans: unpacked(lane.spans) });
  const shades = figure.shades.map(withSpans);
  const charts = figure.panels.map((panel) => panelChart(panel, time));
  if (figure.lanes.length) charts.push(laneChart(figure.lanes.map(withSpans), time));
  const drawShades = (plot) =>
    clipped(plot, (ctx, box) => {
      ctx.globalAlpha = 0.16;
      for (const shade of shades) fillSpans(plot, shade, box.top, box.height);
    });
  const plots = charts.map((chart, i) => {
    const timed = i === charts.length - 1 || (i % PANELS_AN_AXIS === PANELS_AN_AXIS - 1 && i < charts.length - 2);
    const unlabelled = { values: () => [], size: 4, ticks: { show: false } };
    const labelled = { size: figure.dated ? 46 : 30, ...(figure.dated && { values: DATES }) };
    const options = {
      title: chart.label,
      width: element.clientWidth,
      height: chart.height + (timed ? labelled.size : 4) + 8,
      padding: [8, 24, 0, 0],
      tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC"),
      scales: { x: { time: figure.dated, min: time[0], max: time.at(-1) }, y: chart.scale },
      axes: [{ space: 70, ...(timed ? labelled : unlabelled) }, { size: AXIS_WIDTH, ...chart.axis }],
      series: [{ label: "at", value: (_, seconds) => moment(seconds, figure.dated) }, ...chart.series],
      bands: chart.bands,
      legend: { show: !chart.bare, markers: { fill: (plot, i) => plot.series[i].stroke(plot, i) } },
      cursor: { y: false, points: { show: false }, sync: { key: `figure ${number}` } },
      hooks: { drawClear: chart.bare ? [] : [drawShades], draw: chart.draw },
    };
    return new uPlot(options, chart.data, element);
  });
  element.append(caption(figure, shades));
  element.plots = plots;
  new ResizeObserver(() => {
    for (const plot of plots) plot.setSize({ width: element.clientWidth, height: plot.height });
  }).observe(element);
}

document.querySelectorAll("figure.chart").forEach(drawFigure);
