// The asset page's charts. The span that they all show is in the address, so it can be passed on.
import { localTime } from "./live.js";
import { Plot } from "./plot.js";

const [holder, until, exported, unzoom, more, keys, pointed] =
  ["charts", "until", "export", "unzoom", "more", "keys", "pointed"].map(id => document.getElementById(id));
const plots = new Map(), spans = document.querySelectorAll("[data-hours]"), wider = [];
const HINT = "Drag across a chart to zoom.";
let shown = null, asked = 0, dueAt = 0;

const asking = () => new URLSearchParams(location.search);
const clock = seconds => localTime(new Date(1000 * seconds));

/** An empty value takes its key away. */
function change(values) {
  const query = asking();
  for (const [key, value] of Object.entries(values)) value ? query.set(key, value) : query.delete(key);
  history.replaceState(null, "", `?${query}`);
  draw();
}

function zoom(start, end) {
  wider.push({ hours: asking().get("hours"), end: asking().get("end") });
  change({ hours: Math.max((end - start) / 3600, 0.001).toFixed(5), end: Math.max(end, 0).toFixed(1) });
}

function point(time) {
  if (time == null || !shown) return void (pointed.textContent = HINT);
  const near = (shown.end - shown.start) / 80;
  const spells = shown.spells.filter(each => each.start <= time && time <= each.end).map(each => each.label);
  const labs = shown.labs.filter(each => Math.abs(each.time - time) < near).map(each => `lab ${each.value}${each.used ? "" : " (left out)"}`);
  pointed.textContent = [clock(time), ...spells, ...labs].slice(0, 5).join(" · ");
}

function showKeys({ charts, spells, labs }) {
  const has = kind => [...charts, ...spells].some(each => each.kind === kind);
  const wanted = [
    ["reading", "reading", has("sensor")], ["expected", "expected", has("sensor")], ["estimate", "estimate ± 2 sd", has("estimate")],
    ["result", "lab result", labs.some(each => each.used)], ["result hollow", "left out", labs.some(each => !each.used)],
    ...["alarm", "stopped", "settling", "learning"].map(kind => [kind, kind, has(kind)]),
  ];
  keys.replaceChildren(...wanted.filter(each => each[2]).map(([className, textContent]) => Object.assign(document.createElement("span"), { className, textContent })));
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
  for (const each of spans) each.ariaCurrent = Number(each.dataset.hours) === Number(query.get("hours") ?? 6) ? "true" : null;
  if (document.activeElement !== until) until.value = query.has("end") ? clock(query.get("end")).slice(0, 16) : "";
  unzoom.hidden = !wider.length && !query.has("end");
  unzoom.textContent = wider.length ? "Zoom out" : "Back to the present";
  exported.search = query;
  dueAt = Infinity;
  try {
    const answer = await fetch(`${location.origin}/api/charts?${query}`);
    const all = answer.ok && await answer.json();
    if (all && turn === asked) show(all);
    if (first && location.hash === "#history") document.getElementById("history").scrollIntoView();
  } catch (error) {
    if (!(error instanceof TypeError)) throw error;  // the page itself says that it is cut off
  } finally {
    dueAt = Date.now() + 10 * (Date.now() - began);  // a long history is asked for less often
  }
}

for (const each of spans) {
  each.addEventListener("click", event => {
    event.preventDefault();
    const [unzoomed] = wider.splice(0);
    change({ ...unzoomed, hours: each.dataset.hours });
  });
}
unzoom.addEventListener("click", () => change(wider.pop() ?? { end: null }));
holder.addEventListener("dblclick", () => wider.length && change(wider.splice(0)[0]));
until.addEventListener("change", () => change({ end: until.value && new Date(until.value).getTime() / 1000 }));
more.addEventListener("click", () => change({ limit: 1000 }));
document.addEventListener("refreshed", () => Date.now() >= dueAt && !asking().has("end") && draw());
point(null);
draw();
