// Brings part of a page up to date in place, so that focus, selected text and ticks survive it.
//
// While the pointer is on a table marked data-steady, its rows keep their places: a new one joins
// at the end, and one that has gone is greyed. Whatever else changes, the page is scrolled so that
// the row under the pointer stays there.

const REST_MS = { mouse: 60_000, touch: 5000, pen: 5000 };  // after which a pointer holds nothing
const REACTION_MS = 700;
let pointer = null, lift = 0, last = { at: -Infinity, places: [], pointer: null };

for (const kind of ["pointermove", "pointerdown"]) {
  document.addEventListener(kind, ({ clientX: x, clientY: y, pointerType: type }) => (pointer = { x, y, type, at: performance.now() }));
}
document.documentElement.addEventListener("mouseleave", () => (pointer = null));

const within = (box, { x, y }) => box.left <= x && x <= box.right && box.top <= y && y <= box.bottom;
const kindOf = node => node.id || `${node.nodeName} ${node.nodeName === "TR" ? "" : node.classList?.[0] ?? ""}`;

function pointedAt() {
  if (!pointer || performance.now() - pointer.at > REST_MS[pointer.type]) return null;
  return document.elementFromPoint(pointer.x, pointer.y);
}

function patch(shown, fresh, held) {
  if (!shown.attributes) {
    if (shown.data !== fresh.data) shown.data = fresh.data;
    return;
  }
  for (const { name } of [...shown.attributes]) if (!fresh.hasAttribute(name)) shown.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  const spare = new Map();
  for (const node of shown.childNodes) spare.set(kindOf(node), [...(spare.get(kindOf(node)) ?? []), node]);
  const wanted = [...fresh.childNodes].map(node => {
    const twin = spare.get(kindOf(node))?.shift();
    if (twin) patch(twin, node, held);
    return twin ?? node;
  });
  const gone = [...spare.values()].flat();
  if (shown === held) {
    for (const row of gone) if (row.attributes) row.classList.add("gone");
    for (const row of gone) row.querySelectorAll?.("button, input").forEach(control => Object.assign(control, { disabled: true, checked: false }));
    shown.append(...wanted.filter(node => node.parentNode !== shown));
    return;
  }
  for (const node of gone) node.remove();
  let next = shown.firstChild;
  for (const node of wanted) {
    if (node === next) next = next.nextSibling;
    else shown.insertBefore(node, next);
  }
}

/** Gives a function that puts the focus and the selection back, should moving a row lose them. */
function keepPlace() {
  const focused = document.activeElement, selection = getSelection();
  const { anchorNode, anchorOffset, focusNode, focusOffset, isCollapsed } = selection;
  const end = (node, offset) => [node, Math.min(offset, node.length ?? node.childNodes.length)];
  return () => {
    if (focused?.isConnected && document.activeElement !== focused) focused.focus({ preventScroll: true });
    if (!isCollapsed && anchorNode.isConnected && focusNode.isConnected) {
      selection.setBaseAndExtent(...end(anchorNode, anchorOffset), ...end(focusNode, focusOffset));
    }
  };
}

/** Each pair is a part of the page, and what it should now be. */
export function update(pairs) {
  const target = pointedAt(), row = target?.closest("[data-steady] tbody tr");
  const anchors = [target?.closest("main :is(button, a, input)"), row].filter(Boolean).map(element => [element, element.getBoundingClientRect().top]);
  const places = [...document.querySelectorAll("main :is([data-post], [name=alarm])")].map(element => [element, element.getBoundingClientRect()]);
  const putBack = keepPlace();
  for (const [shown, fresh] of pairs) patch(shown, fresh, row?.parentNode);
  putBack();
  const [anchor, top] = anchors.find(([element]) => element.isConnected) ?? [];
  if (anchor) {
    scrollBy(0, anchor.getBoundingClientRect().top - top);
    lift = Math.max(lift + anchor.getBoundingClientRect().top - top, 0);  // a short page cannot scroll
  } else lift = 0;
  document.body.style.marginTop = `${-lift}px`;
  if (places.some(([element, box]) => element.getBoundingClientRect().top !== box.top)) last = { at: performance.now(), places, pointer };
}

/** Whether a click landed on something that took another's place too lately to have been seen. */
export function wasAimedElsewhere({ target, clientX: x, clientY: y, detail }) {
  if (!detail || performance.now() - last.at > REACTION_MS) return false;
  const [before, box] = last.places.find(([, place]) => within(place, { x, y })) ?? [];
  const aiming = pointer?.type !== "mouse" || (box && last.pointer && within(box, last.pointer));
  return Boolean(before && before !== target && aiming);
}
