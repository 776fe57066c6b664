// One chart of the asset page, as /api/charts describes it, with the asset's marks drawn on it.

const HEIGHT = 165, FAR = 8, SHORTEST_DRAG = 8, DAY = "{YYYY}-{MM}-{DD}";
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

/** The range of `core`, widened for each of `others` that is not so far out as to flatten the rest. */
function rangeOf(core, others) {
  const known = values => values.filter(figure => figure != null && Math.abs(figure) < 1e100);
  const sure = known(core).length ? known(core) : known(others);
  if (!sure.length) return null;
  const least = Math.min(...sure), most = Math.max(...sure), reach = FAR * Math.max(most - least, Math.abs(most) / 100);
  const near = known(others).filter(figure => least - reach <= figure && figure <= most + reach);
  return [Math.min(least, ...near), Math.max(most, ...near)];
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
      width: area.clientWidth, height: HEIGHT, legend: { show: false }, padding: [10, 32, 0, 0],
      cursor: { y: false, points: { show: false }, drag: { x: true, setScale: false, dist: SHORTEST_DRAG }, sync: { key: "asset" } },
      scales: { x: { range: () => [this.all?.start ?? 0, this.all?.end ?? 1] }, y: { range: () => this.range() } },
      series: [{}, edge, edge, line(main), line("accent", { dash: [5, 3] })],
      bands: [{ series: [2, 1], fill: () => `${colour(main)}2b` }],
      axes: [
        { ...axis, values: TICKS, space: 70, size: 38 },
        { ...axis, space: 26, size: 58, values: (_, ticks) => ticks.map(tick => (Math.abs(tick) < 1e7 ? plain(tick, 8) : tick.toExponential(2))) },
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
    this.zoomByTouch(on);
    this.sizing = new ResizeObserver(() => this.plot.setSize({ width: area.clientWidth, height: HEIGHT }));
    this.sizing.observe(area);
  }

  /** uPlot knows only the mouse. A drag sideways selects, and one up or down still scrolls. */
  zoomByTouch(on) {
    const { plot } = this, { over } = plot;
    const across = event => Math.min(Math.max(event.clientX - over.getBoundingClientRect().left, 0), over.clientWidth);
    const select = (left, width) => plot.setSelect({ left, width, top: 0, height: over.clientHeight }, false);
    let from = null;
    over.addEventListener("pointerdown", event => (from = event.pointerType === "mouse" ? null : across(event)));
    over.addEventListener("pointermove", event => from === null || select(Math.min(from, across(event)), Math.abs(from - across(event))));
    for (const kind of ["pointerup", "pointercancel"]) {
      over.addEventListener(kind, () => {
        if (from === null) return;
        const { left, width } = plot.select;
        from = null;
        select(0, 0);
        if (kind === "pointerup" && width > SHORTEST_DRAG) on.zoom(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
      });
    }
  }

  show(chart, all) {
    const none = all.time.map(() => null), { low = none, high = none, expected = none } = chart;
    Object.assign(this, { chart, all });
    this.labs = chart.kind === "estimate" ? all.labs.filter(lab => lab.of === chart.name && lab.time >= all.start) : [];
    this.name.textContent = chart.kind === "difference" ? `${chart.name} less expected` : chart.name;
    this.blame.textContent = chart.blame ? `${chart.blame}${chart.over ? " earlier" : ""}` : "";
    this.blame.className = `pill ${chart.over ? "idle" : "bad"}`;
    this.description.textContent = chart.description ?? { sensor: "sensor", estimate: "estimate", input: "input", score: chart.expected && "dashed: drift from the fitted normal" }[chart.kind] ?? "";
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

  /** It takes in the score's limit, and the lab results and spikes that are not far out. It is never a single value. */
  range() {
    if (!this.chart) return [0, 1];
    const { kind, value, low = [], high = [], expected = [] } = this.chart;
    let core = [...value, ...low, ...high, ...expected, ...({ score: [0, 1.2], difference: [0], probability: [0, 1] }[kind] ?? [])];
    let others = this.labs.map(lab => lab.value);
    if (kind === "sensor" || kind === "input") {  // the few most extreme readings may be spikes
      others = [...low, ...high].filter(reading => reading != null).sort((a, b) => a - b);
      const few = 2 * Math.ceil(others.length / 200);
      core = [...others.slice(few, -few), ...expected];
    }
    const [least, most] = rangeOf(core, others) ?? [0, 1];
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
    const { kind, name, blame } = this.chart, { start, end, spells, focus } = this.all;
    const fill = (chosen, style, y, tall) => {
      ctx.beginPath();  // as one path, so that overlaps are no darker
      for (const spell of spells.filter(chosen)) {
        const left = x(Math.max(spell.start, start));
        ctx.rect(left, y, Math.max(x(Math.min(spell.end, end)) - left, 2 * pixel), tall);
      }
      ctx.fillStyle = style;
      ctx.fill();
    };
    for (const [state, style] of [["stopped", `${colour("quiet")}38`], ["settling", `${colour("quiet")}1c`], ["learning", `${colour("good")}26`]]) {
      fill(spell => spell.kind === state, style, top, height);
    }
    const about = spell => (spell.alarm === focus?.alarm && (kind in LEVELS || blame === "suspect")) || [spell.source, `probability.${spell.source}`].includes(name) || (spell.source === "diagnosis" && (kind === "score" || (!focus && (kind in LEVELS || blame === "suspect"))));
    fill(spell => spell.kind === "alarm" && about(spell), `${colour("bad")}17`, top, height);
    fill(spell => spell.kind === "alarm", colour("bad"), top - 5 * pixel, 3 * pixel);
  }

  drawMarks(ctx, { left, top, width, height }, x, y, pixel) {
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
    const { focus, start, end, time } = this.all, { min, max } = this.plot.scales.y, isOut = value => value != null && (value < min || value > max);
    if (focus && start <= focus.onset && focus.onset <= end) {
      ctx.strokeStyle = colour("bad");
      ctx.stroke(new Path2D(`M${x(focus.onset)} ${top}v${height}`));
    }
    const { low = [], high = [] } = this.chart.kind === "estimate" ? {} : this.chart;
    const beyond = [
      ...this.labs.filter(lab => isOut(lab.value)).map(lab => [lab.time, lab.value, "lab"]),
      ...time.flatMap((moment, i) => [...new Set([low[i], high[i]])].filter(isOut).map(value => [moment, value, "ink"])),
    ];
    this.box.dataset.beyond = beyond.length;
    for (const [moment, value, tone] of beyond) {  // an arrow at the edge, with the figure
      const r = 5 * pixel, [edge, inward] = value > max ? [top, 1] : [top + height, -1], before = x(moment) > left + width / 2;
      Object.assign(ctx, { fillStyle: colour(tone), font: `${11 * pixel}px ${colour("font")}`, textAlign: before ? "right" : "left", textBaseline: "middle" });
      ctx.fill(new Path2D(`M${x(moment)} ${edge}l${r} ${2 * r * inward}h${-2 * r}z`));
      ctx.fillText(plain(value, 7), x(moment) + (before ? -1.5 : 1.5) * r, edge + 1.4 * r * inward);
    }
    for (const lab of this.labs.filter(lab => !isOut(lab.value))) {
      const r = 4.5 * pixel, diamond = new Path2D(`M${x(lab.time)} ${y(lab.value) - r}l${r} ${r} ${-r} ${r} ${-r} ${-r}z`);
      ctx.strokeStyle = colour("lab");
      ctx.fillStyle = colour(lab.used ? "lab" : "card");
      ctx.fill(diamond);
      ctx.stroke(diamond);
    }
  }
}
