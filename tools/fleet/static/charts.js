// One chart for each of an asset's estimates, with its band.
"use strict";

const holder = document.getElementById("charts"), until = document.getElementById("until");
const exported = document.getElementById("export"), wholeExport = exported.href;
const charts = new Map(), HEIGHT = 170, LINE = "#0b62a4";
let dueAt = 0;

const figure = (_, value) => (value == null ? "" : Number(value.toPrecision(5)).toString());
const clock = (_, seconds) => (seconds == null ? "" : new Date(1000 * seconds).toLocaleString("sv"));
const DAY = "{YYYY}-{MM}-{DD}", TICKS = [
  [86400, DAY, null, null, null, null, null, null, 1],
  [60, "{HH}:{mm}", `\n${DAY}`, null, `\n${DAY}`, null, null, null, 1],
  [0.001, "{HH}:{mm}:{ss}", `\n${DAY}`, null, `\n${DAY}`, null, null, null, 1],
];

function chartOf(name) {
  if (!charts.has(name)) {
    const box = holder.appendChild(document.createElement("figure"));
    const caption = box.appendChild(document.createElement("figcaption"));
    const edge = label => ({ label, stroke: "transparent", points: { show: false }, value: figure });
    const options = {
      width: box.clientWidth, height: HEIGHT, cursor: { drag: { x: false }, sync: { key: "asset" } },
      series: [{ label: "time", value: clock }, { label: "estimate", stroke: LINE, width: 1.5, value: figure }, edge("low"), edge("high")],
      bands: [{ series: [3, 2], fill: `${LINE}33` }],
      axes: [{ values: TICKS, space: 80 }, { size: 62, values: (_, ticks) => ticks.map(each => figure(_, each)) }],
    };
    const plot = new uPlot(options, [[], [], [], []], box);
    new ResizeObserver(() => plot.setSize({ width: box.clientWidth, height: HEIGHT })).observe(box);
    charts.set(name, { plot, caption });
  }
  return charts.get(name);
}

async function draw() {
  const began = Date.now(), end = until.value ? `&end=${new Date(until.value).getTime() / 1000}` : "";
  dueAt = Infinity;
  exported.href = wholeExport + end;
  try {
    const answer = await fetch(location.origin + holder.dataset.source + end);
    if (!answer.ok) return;
    const found = new Map(Object.entries(await answer.json()));
    for (const name of new Set([...charts.keys(), ...found.keys()])) {
      if (/^(probability|forecast|time_to_limit)\./.test(name)) continue;
      const { time = [], value = [], low = [], high = [] } = found.get(name) ?? {};
      const { plot, caption } = chartOf(name);
      plot.setData([time, value, low, high]);
      const band = Number(((high.at(-1) - low.at(-1)) / 2).toPrecision(2));
      caption.textContent = time.length ? `${name}: ${figure(plot, value.at(-1))} ± ${band}` : `${name}: nothing in this time`;
    }
  } finally {
    dueAt = Date.now() + 10 * (Date.now() - began);  // a long history is asked for less often
  }
}

document.addEventListener("refreshed", () => Date.now() >= dueAt && !until.value && draw());
until.addEventListener("change", draw);
draw();
