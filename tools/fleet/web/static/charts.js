// The asset page's charts. The span that they all show is in the address, so it can be passed on.
import { Plot } from "./plot.js";
import { clock } from "./times.js";

const [holder, until, exported, unzoom, more, keys, pointed] =
  ["charts", "until", "export", "unzoom", "more", "keys", "pointed"].map(id => document.getElementById(id));
const plots = new Map(), spans = document.querySelectorAll("[data-hours]");
const HINT = "Drag across a chart to zoom.";
let shown = null, asked = 0, dueAt = 0;

const asking = () => new URLSearchParams(location.search);
const wider = () => history.state?.wider ?? [];  // the spans from which this one was zoomed

/** An empty value takes its key away. Each change is one step for Back. */
function change(values, from = []) {
  const query = asking();
  for (const [key, value] of Object.entries(values)) value ? query.set(key, value) : query.delete(key);
  history.pushState({ wider: from }, "", `?${query}${location.hash}`);
  draw();
}

function zoom(start, end) {
  const from = [...wider(), { hours: asking().get("hours"), end: asking().get("end") }];
  change({ hours: Math.max((end - start) / 3600, 0.001).toFixed(5), end: Math.max(end, 0).toFixed(1) }, from);
}

function point(time) {
  if (time == null || !shown) return void (pointed.textContent = HINT);
  const near = (shown.end - shown.start) / 80;
  const spells = shown.spells.filter(spell => spell.start <= time && time <= spell.end).map(spell => spell.label);
  const labs = shown.labs.filter(lab => Math.abs(lab.time - time) < near).map(lab => `lab ${lab.value}${lab.used ? "" : " (left out)"}`);
  pointed.textContent = [clock(time), ...spells, ...labs].slice(0, 5).join(" · ");
}

function showKeys({ charts, spells, labs, focus }) {
  const has = kind => [...charts, ...spells].some(item => item.kind === kind);
  const wanted = [
    ["reading", "reading", has("sensor") || has("input")],
    ["expected", charts.some(chart => chart.healthy) ? "expected in health" : "predicted from recent readings", has("sensor")],
    ["onset", "this alarm's onset", focus], ["estimate", "estimate ± 2 sd", has("estimate")],
    ["result", "lab result", labs.some(lab => lab.used)], ["result hollow", "left out", labs.some(lab => !lab.used)],
    ...["alarm", "stopped", "settling", "learning"].map(kind => [kind, kind, has(kind)]),
  ];
  keys.replaceChildren(...wanted.filter(key => key[2]).map(([className, textContent]) => Object.assign(document.createElement("span"), { className, textContent })));
}

function show(all) {
  shown = all;
  const wanted = new Map(all.charts.map(chart => [`${chart.kind} ${chart.name}`, chart]));
  for (const [key, plot] of plots) if (!wanted.has(key) && plots.delete(key)) plot.remove();
  [...wanted].forEach(([key, chart], place) => {
    if (!plots.has(key)) plots.set(key, new Plot(holder, chart.kind, { zoom, point }));
    const plot = plots.get(key);
    if (holder.children[place] !== plot.box) holder.insertBefore(plot.box, holder.children[place]);
    plot.show(chart, all);
  });
  more.hidden = !all.left_out;
  more.textContent = `Show ${all.left_out} more`;
  showKeys(all);
}

async function draw() {
  const query = asking(), turn = ++asked, began = Date.now(), first = !shown;
  for (const link of spans) link.ariaCurrent = Number(link.dataset.hours) === Number(query.get("hours") ?? (query.has("alarm") && !query.has("end") ? NaN : 6)) ? "true" : null;
  if (document.activeElement !== until) until.value = query.has("end") ? clock(query.get("end")).slice(0, 16) : "";
  unzoom.hidden = !wider().length && !query.has("end");
  unzoom.textContent = wider().length ? "Zoom out" : "Back to the present";
  exported.search = query;
  dueAt = Infinity;
  try {
    const answer = await fetch(`${location.origin}/api/charts?${query}`);
    const all = answer.ok && await answer.json();
    if (all && turn === asked) show(all);
    if (first && shown && location.hash === "#history") document.getElementById("history").scrollIntoView();
  } catch (error) {
    if (!(error instanceof TypeError)) throw error;  // the page itself says that it is cut off
  } finally {
    dueAt = Date.now() + 10 * (Date.now() - began);  // a long history is asked for less often
  }
}

for (const link of spans) {
  link.addEventListener("click", event => {
    event.preventDefault();
    change({ ...wider()[0], hours: link.dataset.hours });
  });
}
unzoom.addEventListener("click", () => change(wider().at(-1) ?? { end: null }, wider().slice(0, -1)));
holder.addEventListener("dblclick", () => wider().length && change(wider()[0]));
until.addEventListener("change", () => change({ end: until.value && new Date(until.value).getTime() / 1000 }));
more.addEventListener("click", () => change({ limit: 1000 }, wider()));
document.addEventListener("refreshed", () => Date.now() >= dueAt && draw());
addEventListener("popstate", draw);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => shown && show(shown));
point(null);
draw();
