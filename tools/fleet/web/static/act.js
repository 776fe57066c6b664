// The buttons that change something. One with data-dialog asks for more before it posts.
import { localTime, refresh } from "./live.js";

/** Gives the reason why it failed, or nothing. */
async function post(route, body) {
  const headers = { "Content-Type": "application/json" };
  const answer = await fetch(location.origin + route, { method: "POST", headers, body: JSON.stringify(body) }).catch(() => null);
  if (!answer) return "the monitor does not answer; see the record before you try again";
  if (answer.ok) return void refresh();
  const text = await answer.text();
  return answer.headers.get("Content-Type") === "application/json" ? JSON.parse(text).detail : text;
}

function valueOf(field) {
  if (field.type === "datetime-local") return new Date(field.value).getTime() / 1000;
  return "number" in field.dataset ? Number(field.value) : field.value;
}

function ask(dialog, { post: route, about, keys = "{}" }) {
  const form = dialog.querySelector("form"), banner = form.querySelector(".banner"), send = form.querySelector(".primary");
  form.reset();
  form.querySelector(".about").textContent = about;
  for (const field of form.querySelectorAll("[type=datetime-local]")) field.value = field.max = localTime(new Date()).replace(" ", "T");
  banner.hidden = true;
  form.onsubmit = async event => {
    event.preventDefault();
    const given = [...form.elements].filter(field => field.name && field.value);
    send.disabled = true;
    const problem = await post(route, { ...JSON.parse(keys), ...Object.fromEntries(given.map(field => [field.name, valueOf(field)])) });
    send.disabled = false;
    if (!problem) return dialog.close();
    banner.hidden = false;
    banner.textContent = `Not done: ${problem}.`;
  };
  dialog.showModal();
}

document.addEventListener("click", async ({ target }) => {
  if ("close" in target.dataset) return target.closest("dialog").close();
  if (target.dataset.dialog) return ask(document.getElementById(target.dataset.dialog), target.dataset);
  if (!target.dataset.post) return;
  target.disabled = true;
  const problem = await post(target.dataset.post);
  if (problem) Object.assign(target, { disabled: false, textContent: "Failed; try again", title: problem });
});
