// The buttons that change something. One with data-dialog asks for more before it posts.
import { refresh } from "./live.js";
import { wasAimedElsewhere } from "./patch.js";
import { clock, showLocalTimes } from "./times.js";

const TOAST_MS = 15_000, NUMBER = /^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i;
const toast = document.getElementById("toast"), chosen = document.getElementById("chosen");
const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
const ticked = () => [...document.querySelectorAll("[name=alarm]:checked")];
let toastTimer;

/** Gives the answer's `body`, or else the `problem` and what it `needs` to be confirmed. */
async function post(route, sent) {
  const headers = { "Content-Type": "application/json" };
  const answer = await fetch(location.origin + route, { method: "POST", headers, body: JSON.stringify(sent) }).catch(() => null);
  if (!answer) return { problem: "the monitor does not answer; see the record before you try again" };
  const text = await answer.text().catch(() => "");
  const body = text && answer.headers.get("Content-Type") === "application/json" ? JSON.parse(text) : { detail: text };
  if (!answer.ok) return { problem: body.detail || answer.statusText, needs: body.needs };
  refresh();
  return { body };
}

function say(text, undo) {
  toast.replaceChildren(text, ...(undo ? [" ", make("button", { textContent: "Undo", onclick: undo })] : []));
  toast.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (toast.hidden = true), TOAST_MS);
}

/** A point or a comma is the decimal mark. Digits are never grouped, so nothing is guessed. */
function numberIn(text) {
  const plain = text.trim().replace("−", "-"), value = NUMBER.test(plain) ? Number(plain.replace(",", ".")) : NaN;
  return Number.isFinite(value) ? value : NaN;
}

function valueOf(field) {
  if (field.type === "checkbox") return true;
  if (field.type === "datetime-local") return new Date(field.value).getTime() / 1000;
  return "number" in field.dataset ? numberIn(field.value) : field.value;
}

function showNumber(form, field) {
  const value = numberIn(field.value), wrong = field.value && Number.isNaN(value);
  const advice = "Write one number, with a point or a comma for decimals, and nothing between the thousands.";
  field.setCustomValidity(wrong ? advice : "");
  form.querySelector("output").textContent = wrong ? advice : field.value && `Will be sent as ${value}`;
}

function showNeeds(form, needs) {
  for (const [name, text] of Object.entries(needs)) {
    const label = make("label", { className: "option banner" });
    label.append(make("input", { type: "checkbox", name, required: true }), make("span", { textContent: text }));
    form.querySelector(".needs").append(label);
  }
}

/** Each opening has a dialog of its own, so that a late answer cannot be taken for another's. */
function ask({ dialog: name, post: route, about, time, consequence = "", keys = "{}", fill = "{}", ahead = 0 }) {
  const dialog = document.getElementById(`dialog-${name}`).content.firstElementChild.cloneNode(true);
  document.body.append(dialog);
  const form = dialog.querySelector("form"), [banner, send] = [".problem", ".primary"].map(selector => form.querySelector(selector));
  const subject = time ? `${about} ${clock(time)}` : about;
  form.querySelector(".about").textContent = subject;
  Object.assign(form.querySelector(".consequence"), { textContent: consequence, hidden: !consequence });
  for (const [key, value] of Object.entries(JSON.parse(fill))) if (value) form.elements[key].value = value;
  for (const field of form.querySelectorAll("[type=datetime-local]")) {
    field.value = field.max = clock(Date.now() / 1000 + Number(ahead)).replace(" ", "T");
  }
  form.oninput = ({ target }) => {
    if (target.inputMode === "decimal") showNumber(form, target);
    if (target.type !== "checkbox") form.querySelector(".needs").replaceChildren();  // they vouched for other figures
  };
  form.onsubmit = async event => {
    event.preventDefault();
    if (send.disabled) return;
    const given = [...form.elements].filter(field => field.name && field.value && (field.checked || !["radio", "checkbox"].includes(field.type)));
    const sent = { ...JSON.parse(keys), ...Object.fromEntries(given.map(field => [field.name, valueOf(field)])) };
    const locked = [send, ...form.querySelectorAll("input, select")], focused = document.activeElement;
    for (const control of locked) control.disabled = true;
    form.querySelector("[data-close]").textContent = "Close";  // it can no longer be called off
    const { problem, needs } = await post(route, sent);
    if (!dialog.open) return say(`${dialog.ariaLabel} (${subject}): ${problem ? `not done, as ${problem}` : "done"}.`);
    if (!problem) return dialog.close();
    for (const control of locked) control.disabled = false;
    focused.focus();
    form.querySelector("[data-close]").textContent = "Cancel";
    Object.assign(banner, { hidden: Boolean(needs), textContent: `Not done: ${problem}.` });
    showNeeds(form, needs ?? {});
  };
  dialog.onclose = () => dialog.remove();
  showLocalTimes(dialog);
  dialog.showModal();
}

function showChosen() {
  if (!chosen) return;
  const count = ticked().length, all = document.getElementById("choose-all");
  chosen.hidden = !count;
  chosen.firstChild.textContent = `${count} selected`;
  if (all && !count) all.checked = false;
}

function tick(boxes, checked) {
  for (const box of boxes) box.checked = checked;
  showChosen();
}

async function acknowledgeChosen() {
  const boxes = ticked(), { problem, body } = await post("/api/alarms/acknowledge", { ids: boxes.map(box => Number(box.value)) });
  if (problem) return say(`Not done: ${problem}.`);
  tick(boxes, false);
  say(`${body.ids.length} acknowledged.`, async ({ detail }) => {
    if (detail > 1) return;
    const undone = await post("/api/alarms/unacknowledge", body);
    say(undone.problem ? `Not undone: ${undone.problem}.` : "They are new again.");
  });
}

document.addEventListener("click", async event => {
  const { target } = event;
  if (target.matches("[data-post], [name=alarm]") && wasAimedElsewhere(event)) {
    event.preventDefault();
    return say("The list moved just as you clicked, so nothing was done. Look, and click again.");
  }
  if (target.id === "choose-all") return tick(document.querySelectorAll("[name=alarm]:enabled"), target.checked);
  if (target.name === "alarm") return showChosen();
  if (event.detail > 1) return;  // the second of a double click
  if (target.matches("#chosen button")) return target.matches(".primary") ? acknowledgeChosen() : tick(ticked(), false);
  if (target.matches("[data-close]")) return target.closest("dialog").close();
  if (target.dataset.dialog) return ask(target.dataset);
  if (!target.dataset.post) return;
  const { problem } = await post(target.dataset.post);
  if (problem) say(`Not done: ${problem}.`);
});
// Nor may the second of a double click press what a dialog has just put under the pointer.
document.addEventListener("click", event => event.detail > 1 && event.target.closest("dialog button") && event.preventDefault(), true);
document.addEventListener("refreshed", showChosen);
