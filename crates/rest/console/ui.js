// Elements, dialogs and formats. Strings reach the page only as text nodes and attribute values.

const NOTICE_TIME_MS = 8000;
const whole = new Intl.NumberFormat("en");
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
let [noticeTimer, lastId] = [0, 0];

/** Children and attributes that are false or null are left out. A function is an event listener. */
export function h(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

const isGiven = (value) => value !== false && value != null;

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (isGiven(value)) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat().filter(isGiven));
  return element;
}

/** Leaves unchanged text alone, so that it stays selected and is not read out again. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function button(text, click, attributes = {}) {
  return h("button", { type: "button", click, ...attributes }, text);
}

export function field(label, control, hint) {
  control.id = `field-${++lastId}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  const help = hint && h("small", { id: `${control.id}-hint` }, hint);
  return h("div", { class: "field" }, h("label", { for: control.id }, label), control, help);
}

export function input(attributes = {}) {
  return h("input", { autocomplete: "off", autocapitalize: "off", spellcheck: "false", ...attributes });
}

export function panel(title, tools, ...children) {
  const head = h("div", { class: "head" }, h("h2", {}, title), h("div", { class: "tools" }, tools));
  return h("section", { class: "panel", "aria-label": title }, head, ...children);
}

export function notify(text) {
  const notice = document.getElementById("notice");
  notice.textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => notice.replaceChildren(), NOTICE_TIME_MS);
}

/** A form that runs `action` one at a time, and shows what it throws. */
export function form(children, buttons, action) {
  const problem = h("p", { class: "problem", role: "alert" });
  const element = h("form", { class: "form", submit }, children, problem, h("div", { class: "buttons" }, buttons));
  async function submit(event) {
    event.preventDefault();
    if (element.hasAttribute("aria-busy")) return;
    element.setAttribute("aria-busy", "true");
    problem.replaceChildren();
    try {
      await action();
    } catch (error) {
      problem.textContent = error.message;
      // Its dialog was closed meanwhile.
      if (!element.isConnected) notify(error.message);
    }
    element.removeAttribute("aria-busy");
  }
  return element;
}

/** `action` is given the dialog, and returns what to say of its success. */
export function ask({ title, content, verb, isDestructive = false, action }) {
  const cancel = button("Cancel", () => dialog.close(), { autofocus: isDestructive });
  const confirm = h("button", { class: isDestructive ? "danger solid" : "solid" }, verb);
  const body = form(content, [cancel, confirm], async () => {
    notify(await action(dialog));
    dialog.close();
  });
  const dialog = h("dialog", { "aria-label": title, close: () => dialog.remove() }, h("h2", {}, title), body);
  document.body.append(dialog);
  dialog.showModal();
}

/** Previous and Next, for a listing whose markers lead only forward. */
export function pager(label, onTurn) {
  let [markers, following] = [[""], null];
  // Not `disabled`, which would drop the keyboard's focus on reaching either end.
  const [previous, next] = [button("Previous", () => turn(-1)), button("Next", () => turn(1))];
  const number = h("span", {});
  const element = h("nav", { class: "pager", "aria-label": label, hidden: true }, previous, number, next);
  function turn(step) {
    if (step > 0 ? !following : markers.length === 1) return;
    markers = step > 0 ? [...markers, following] : markers.slice(0, -1);
    following = null;
    onTurn();
  }
  return {
    element,
    marker: () => markers.at(-1),
    reset: () => ([markers, following] = [[""], null]),
    show(marker) {
      following = marker;
      previous.setAttribute("aria-disabled", markers.length === 1);
      next.setAttribute("aria-disabled", !following);
      setText(number, `Page ${markers.length}`);
      element.hidden = markers.length === 1 && !following;
    },
  };
}

/** Brings a list up to date in place, which keeps the focus. `make(key)` gives `{element, update(item)}`. */
export function liveList(parent, keyOf, make) {
  let rows = new Map();
  return (items) => {
    const kept = new Map(items.map(keyOf).map((key) => [key, rows.get(key) ?? make(key)]));
    for (const [key, row] of rows) if (!kept.has(key)) row.element.remove();
    rows = kept;
    items.forEach((item, index) => {
      const { element, update } = rows.get(keyOf(item));
      update(item);
      if (parent.children[index] !== element) parent.insertBefore(element, parent.children[index] ?? null);
    });
  };
}

export const count = (number) => (number == null ? "–" : whole.format(number));
export const compact = (number) => short.format(number);
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export function rate(number) {
  if (number == null) return "–";
  return number >= 10 || number === 0 ? count(Math.round(number)) : number.toFixed(1);
}

export function duration(seconds) {
  if (seconds == null) return "–";
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [length, unit] = units.find(([length]) => seconds >= 2 * length) ?? [1, "s"];
  return `${Math.floor(seconds / length)} ${unit}`;
}

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  return `${(bytes / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}
