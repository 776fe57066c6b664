// Keeps the parts of a page that are marked data-live up to date, and says so when it cannot.
// A form marked data-filter writes its fields into the address, and follows Back and Forward.
import { update } from "./patch.js";
import { clock, localTime, showLocalTimes } from "./times.js";

const PERIOD_MS = 2000, PATIENCE_MS = 8000;
const filter = document.querySelector("[data-filter]"), isLive = document.querySelectorAll("[data-live]").length > 1;
let asked = 0, drawn = 0, answeredAt = new Date(), signedIn = true, typing = null;

function sayOffline(offline) {
  const banner = document.getElementById("offline");
  banner.hidden = !offline;
  banner.textContent = signedIn
    ? `Stale: the monitor has not answered since ${localTime(answeredAt)}.`
    : "Stale: your password is no longer taken. Load the page again to sign in.";
  document.body.classList.toggle("offline", offline);
}

export async function refresh() {
  const turn = ++asked, search = location.search;
  try {
    const answer = await fetch(location.origin + location.pathname + search, { signal: AbortSignal.timeout(PATIENCE_MS) });
    signedIn = answer.status !== 401;  // to go on asking would count as guessing
    if (!answer.ok) throw new Error(answer.statusText);
    const page = new DOMParser().parseFromString(await answer.text(), "text/html");
    if (turn < drawn || search !== location.search) return;
    drawn = turn;
    showLocalTimes(page);
    update([...page.querySelectorAll("[data-live]")].map(fresh => [document.getElementById(fresh.id), fresh]).filter(([shown]) => shown));
    answeredAt = new Date();
    sayOffline(false);
    document.dispatchEvent(new Event("refreshed"));
  } catch {
    if (turn > drawn) sayOffline(true);
  }
}

async function keepUp() {
  if (signedIn && !document.hidden && !document.querySelector("a:active, button:active")) await refresh();
  setTimeout(keepUp, PERIOD_MS);
}

/** A date is put in the address as the Unix time at which that day begins, or ends, in this zone. */
function inAddress({ type, value, dataset }) {
  if (type !== "date" || !value) return value;
  const day = new Date(`${value}T00:00`);
  if ("wholeDay" in dataset) day.setDate(day.getDate() + 1);
  return Number.isNaN(day.getTime()) ? "" : String(day.getTime() / 1000);
}

function fillFilter() {
  const query = new URLSearchParams(location.search);
  for (const field of filter?.elements ?? []) {
    const value = query.get(field.name) ?? "";
    field.value = field.type === "date" && value ? clock(value - ("wholeDay" in field.dataset)).slice(0, 10) : value;
  }
}

filter?.addEventListener("submit", event => event.preventDefault());
filter?.addEventListener("input", ({ target }) => {
  const query = new URLSearchParams(location.search), value = inAddress(target);
  value ? query.set(target.name, value) : query.delete(target.name);
  query.delete("start");
  // All that is typed into one field is one step back.
  history[typing === target ? "replaceState" : "pushState"](null, "", `?${query}`);
  typing = target.matches("input") ? target : null;
  refresh();
});

function follow() {
  typing = null;
  fillFilter();
  if (isLive) refresh();
}

addEventListener("popstate", follow);
addEventListener("pageshow", ({ persisted }) => (persisted ? follow() : fillFilter()));
document.querySelector("[data-print]")?.addEventListener("click", () => print());
showLocalTimes(document);
if (isLive) {
  document.addEventListener("visibilitychange", () => document.hidden || refresh());
  setTimeout(keepUp, PERIOD_MS);
}
