// Keeps the parts of a page that are marked data-live up to date, and says so when it cannot.

const PERIOD_MS = 2000, PATIENCE_MS = 8000;
const drawn = new Map();
let asked = 0, answeredAt = new Date(), signedIn = true;

export const localTime = moment => moment.toLocaleString("sv");  // as ISO 8601, with a space

function showLocalTimes(root) {
  for (const each of root.querySelectorAll("time")) {
    each.textContent = localTime(new Date(each.dateTime));
    each.title = each.dateTime;
  }
}

function sayOffline(offline) {
  const banner = document.getElementById("offline");
  banner.hidden = !offline;
  banner.textContent = signedIn
    ? `Stale: the monitor has not answered since ${answeredAt.toLocaleTimeString()}.`
    : "Stale: your password is no longer taken. Load the page again to sign in.";
  document.body.classList.toggle("offline", offline);
}

export async function refresh() {
  const turn = ++asked;
  try {
    const address = location.origin + location.pathname + location.search;
    const answer = await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS) });
    signedIn = answer.status !== 401;  // to go on asking would count as guessing
    if (!answer.ok) throw new Error(answer.statusText);
    const page = new DOMParser().parseFromString(await answer.text(), "text/html");
    if (turn !== asked) return;
    const focused = document.activeElement;
    for (const fresh of page.querySelectorAll("[data-live]")) {
      const shown = document.getElementById(fresh.id), html = fresh.innerHTML;
      if (!shown || drawn.get(fresh.id) === html) continue;
      const among = [...shown.querySelectorAll("a, button")].includes(focused);
      drawn.set(fresh.id, html);
      showLocalTimes(fresh);
      shown.replaceChildren(...fresh.childNodes);
      const twin = each => each.id === focused.id && each.href === focused.href;
      if (among) [...shown.querySelectorAll("a, button")].find(twin)?.focus({ preventScroll: true });
    }
    answeredAt = new Date();
    sayOffline(false);
    document.dispatchEvent(new Event("refreshed"));
  } catch {
    sayOffline(true);
  }
}

async function keepUp() {
  if (signedIn && !document.hidden && !document.querySelector("a:active, button:active")) await refresh();
  setTimeout(keepUp, PERIOD_MS);
}

document.querySelector("[name=q]")?.addEventListener("input", ({ target }) => {
  history.replaceState(null, "", `?${new URLSearchParams({ q: target.value })}`);
  refresh();
});

document.addEventListener("visibilitychange", refresh);
showLocalTimes(document);
setTimeout(keepUp, PERIOD_MS);
