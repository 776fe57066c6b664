// One chart of the asset page, as /api/charts describes it, with the asset's marks drawn on it.

const HEIGHT = 165, DAY = "{YYYY}-{MM}-{DD}";
const TICKS = [
  [86400, DAY, null, null, null, null, null, null, 1],
  [60, "{HH}:{mm}", `\n${DAY}`, null, `\n${DAY}`, null, null, null, 1],
  [0.001, "{HH}:{mm}:{ss}", `\n${DAY}`, null, `\n${DAY}`, null, null, null, 1],
];
const LEVELS = { score: [1, "limit", "bad"], difference: [0, "", "accent"] };  // a line across the chart
const colour = name => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const plain = (value, digits) => Number(value.toPrecision(digits)).toString();

/** To the second digit of `band`, as the server writes its figures. */
function within(value, band) {
  if (!(band > 1e-9 && Math.abs(value) < 1e12)) return plain(value, 5);
  const places = 1 - Math.floor(Math.log10(plain(band, 2)));
  return places > 0 ? value.toFixed(places) : String(Math.round(value / 10 ** -places) * 10 ** -places);
}

function add(parent, tag, className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { className }));
}

/** A point with no neighbour has no line to show it. */
function lonely(plot, series) {
  const values = plot.data[series];
  return values.flatMap((value, i) => (value != null && values[i - 1] == null && values[i + 1] == null ? [i] : []));
}

export class Plot {
  /** `on.zoom(start, end)` and `on.point(time or null)` report what the user does. */
  constructor(holder, kind, on) {
    this.box = add(holder, "figure", `card ${kind}`);
    const caption = add(this.box, "figcaption");
    [this.name, this.blame, this.figure] = [add(caption, "b"), add(caption, "span"), add(caption, "span", "figure")];
    this.description = add(caption, "span", "note");
    const area = add(this.box, "div"), grid = { stroke: () => colour("rule"), width: 1 };
    const axis = { stroke: () => colour("quiet"), grid, ticks: { show: false }, font: `11px ${colour("font")}` };
    const line = (name, more) => ({ stroke: () => colour(name), width: 1.5, pxAlign: 0, points: { show: false, filter: lonely, size: 5, fill: () => colour(name) }, ...more });
    const edge = { stroke: "transparent", points: { show: false } };
    const main = kind === "estimate" ? "accent" : "ink";
    this.plot = new uPlot({
      width: area.clientWidth, height: HEIGHT, legend: { show: false }, padding: [10, 14, 0, 0],
      cursor: { y: false, points: { show: false }, drag: { x: true, setScale: false, dist: 8 }, sync: { key: "asset" } },
      scales: { x: { range: () => [this.all?.start ?? 0, this.all?.end ?? 1] }, y: { range: (_, low, high) => this.range(low, high) } },
      series: [{}, edge, edge, line(main), line("accent", { dash: [5, 3] })],
      bands: [{ series: [2, 1], fill: () => `${colour(main)}2b` }],
      axes: [
        { ...axis, values: TICKS, space: 70, size: 38 },
        { ...axis, space: 26, size: 58, values: (_, ticks) => ticks.map(each => (Math.abs(each) < 1e7 ? plain(each, 8) : each.toExponential(2))) },
      ],
      hooks: {
        drawAxes: [() => this.all && this.clipped(this.drawSpells)],
        draw: [() => this.all && this.clipped(this.drawMarks)],
        setCursor: [({ cursor }) => {
          this.describe();
          if (this.box.matches(":hover") || cursor.left < 0) on.point(cursor.left < 0 ? null : this.plot.posToVal(cursor.left, "x"));
        }],
        setSelect: [plot => {
          const { left, width } = plot.select;
          if (width && this.box.matches(":hover")) on.zoom(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
          plot.setSelect({ width: 0, height: 0 }, false);
        }],
      },
    }, [[], [], [], [], []], area);
    this.sizing = new ResizeObserver(() => this.plot.setSize({ width: area.clientWidth, height: HEIGHT }));
    this.sizing.observe(area);
  }

  show(chart, all) {
    const none = all.time.map(() => null), { low = none, high = none, expected = none } = chart;
    Object.assign(this, { chart, all });
    this.labs = chart.kind === "estimate" ? all.labs.filter(lab => lab.of === chart.name && lab.time >= all.start) : [];
    this.name.textContent = chart.kind === "difference" ? `${chart.name} less expected` : chart.name;
    this.blame.textContent = chart.blame ? `${chart.blame}${chart.over ? " earlier" : ""}` : "";
    this.blame.className = `pill ${chart.over ? "idle" : "bad"}`;
    this.description.textContent = chart.description ?? { sensor: "sensor", estimate: "estimate" }[chart.kind] ?? "";
    this.plot.setData([all.time, low, high, chart.value, expected]);
    this.describe();
  }

  remove() {
    this.sizing.disconnect();
    this.plot.destroy();
    this.box.remove();
  }

  /** The figures under the cursor, or else the latest. */
  describe() {
    if (!this.chart) return;
    const { kind, value, low, high, expected, unit = "", latest = "" } = this.chart, at = this.plot.cursor.idx;
    let text = latest;
    if (at != null && value[at] == null) text = "";
    else if (at != null && (kind in LEVELS || kind === "probability")) text = plain(value[at], 2);
    else if (at != null && kind === "estimate") {
      const band = (high[at] - low[at]) / 2;
      text = `${within(value[at], band)} ± ${within(band, band)}`;
    } else if (at != null) {
      const { min, max } = this.plot.scales.y, step = (max - min) / 50;
      text = within(value[at], step) + (expected[at] == null ? "" : `, expected ${within(expected[at], step)}`);
    }
    this.figure.textContent = text && `${text} ${unit}`.trim();
  }

  /** It takes in the lab results and the score's limit, and is never a single value. */
  range(low, high) {
    const more = { score: [0, 1.2], difference: [0], probability: [0, 1] }[this.chart?.kind] ?? (this.labs ?? []).map(lab => lab.value);
    const all = [low, high, ...more].filter(each => each != null && Math.abs(each) < 1e100);
    if (!all.length) return [0, 1];
    const least = Math.min(...all), most = Math.max(...all);
    const margin = Math.max((most - least) * 0.08, Math.abs(most) * 1e-6) || 1;
    return [this.chart.kind === "score" ? least : least - margin, most + margin];
  }

  clipped(draw) {
    const { ctx, bbox } = this.plot, place = scale => value => this.plot.valToPos(value, scale, true);
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left - 5 * uPlot.pxRatio, 0, bbox.width + 10 * uPlot.pxRatio, bbox.top + bbox.height);
    ctx.clip();
    draw.call(this, ctx, bbox, place("x"), place("y"), uPlot.pxRatio);
    ctx.restore();
  }

  /** An alarm is a strip along the top of every chart, and shades those that it is about. */
  drawSpells(ctx, { top, height }, x, _, pixel) {
    const { kind, name, blame } = this.chart, { start, end, spells } = this.all;
    const fill = (chosen, style, y, tall) => {
      ctx.beginPath();  // as one path, so that overlaps are no darker
      for (const each of spells.filter(chosen)) {
        const left = x(Math.max(each.start, start));
        ctx.rect(left, y, Math.max(x(Math.min(each.end, end)) - left, 2 * pixel), tall);
      }
      ctx.fillStyle = style;
      ctx.fill();
    };
    for (const [state, style] of [["stopped", `${colour("quiet")}38`], ["settling", `${colour("quiet")}1c`], ["learning", `${colour("good")}26`]]) {
      fill(each => each.kind === state, style, top, height);
    }
    const about = each => [each.source, `probability.${each.source}`].includes(name) || (each.source === "diagnosis" && (kind in LEVELS || blame === "suspect"));
    fill(each => each.kind === "alarm" && about(each), `${colour("bad")}17`, top, height);
    fill(each => each.kind === "alarm", colour("bad"), top - 5 * pixel, 3 * pixel);
  }

  drawMarks(ctx, { left, width }, x, y, pixel) {
    ctx.lineWidth = 1.5 * pixel;
    if (this.chart.kind in LEVELS) {
      const [level, label, tone] = LEVELS[this.chart.kind];
      ctx.strokeStyle = ctx.fillStyle = colour(tone);
      ctx.setLineDash([5 * pixel, 3 * pixel]);
      ctx.stroke(new Path2D(`M${left} ${y(level)}h${width}`));
      Object.assign(ctx, { font: `${11 * pixel}px ${colour("font")}`, textAlign: "left", textBaseline: "bottom" });
      ctx.fillText(label, left + 4 * pixel, y(level) - 2 * pixel);
    }
    ctx.setLineDash([]);
    for (const lab of this.labs) {
      const r = 4.5 * pixel, diamond = new Path2D(`M${x(lab.time)} ${y(lab.value) - r}l${r} ${r} ${-r} ${r} ${-r} ${-r}z`);
      ctx.strokeStyle = colour("lab");
      ctx.fillStyle = colour(lab.used ? "lab" : "card");
      ctx.fill(diamond);
      ctx.stroke(diamond);
    }
  }
}
