// Elements, dialogs and formats. Strings reach the page only as text nodes and attribute values.

const NOTICE_TIME_MS = 8000;
const WHOLE_FORMAT = new Intl.NumberFormat("en");
const COMPACT_FORMAT = new Intl.NumberFormat("en", {
  notation: "compact",
  maximumSignificantDigits: 3,
});

let noticeTimer = 0;
let lastFieldId = 0;

/**
 * Makes an HTML element. Children and attributes that are false or null are left out. An attribute
 * that is a function is an event listener.
 */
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
  control.id = `field-${++lastFieldId}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);

  const help = hint && h("small", { id: `${control.id}-hint` }, hint);
  return h("div", { class: "field" }, h("label", { for: control.id }, label), control, help);
}

export function input(attributes = {}) {
  return h("input", {
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
    ...attributes,
  });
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
  const buttonRow = h("div", { class: "buttons" }, buttons);
  const element = h("form", { class: "form", submit }, children, problem, buttonRow);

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

/** Opens a dialog. `action` is given the dialog, and returns the notice of its success. */
export function ask({ title, content, verb, isDestructive = false, action }) {
  const cancel = button("Cancel", () => dialog.close(), { autofocus: isDestructive });
  const confirm = h("button", { class: isDestructive ? "danger solid" : "solid" }, verb);
  const body = form(content, [cancel, confirm], async () => {
    notify(await action(dialog));
    dialog.close();
  });

  const heading = h("h2", {}, title);
  const dialog = h("dialog", { "aria-label": title, close: () => dialog.remove() }, heading, body);
  document.body.append(dialog);
  dialog.showModal();
}

/** Previous and Next, for a listing whose markers lead only forward. */
export function pager(label, onTurn) {
  // The marker of each page up to the current one, which is the only way back.
  let markers = [""];
  let nextMarker = null;

  // Not `disabled`, which would drop the keyboard's focus on reaching either end.
  const previous = button("Previous", () => turn(-1));
  const next = button("Next", () => turn(1));
  const number = h("span", {});
  const element = h(
    "nav",
    { class: "pager", "aria-label": label, hidden: true },
    previous,
    number,
    next,
  );

  function turn(step) {
    const isAtEnd = step > 0 ? !nextMarker : markers.length === 1;
    if (isAtEnd) return;

    markers = step > 0 ? [...markers, nextMarker] : markers.slice(0, -1);
    nextMarker = null;
    onTurn();
  }

  function reset() {
    markers = [""];
    nextMarker = null;
  }

  function show(marker) {
    nextMarker = marker;

    const isFirstPage = markers.length === 1;
    previous.setAttribute("aria-disabled", isFirstPage);
    next.setAttribute("aria-disabled", !nextMarker);
    setText(number, `Page ${markers.length}`);
    element.hidden = isFirstPage && !nextMarker;
  }

  return { element, marker: () => markers.at(-1), reset, show };
}

/**
 * Brings a list up to date in place, which keeps the focus.
 * `make(key)` gives `{element, update(item)}`.
 */
export function liveList(parent, keyOf, make) {
  let rows = new Map();

  return (items) => {
    const keys = items.map(keyOf);
    const kept = new Map(keys.map((key) => [key, rows.get(key) ?? make(key)]));
    for (const [key, row] of rows) {
      if (!kept.has(key)) row.element.remove();
    }
    rows = kept;

    items.forEach((item, index) => {
      const { element, update } = rows.get(keyOf(item));
      update(item);

      const occupant = parent.children[index] ?? null;
      if (occupant !== element) parent.insertBefore(element, occupant);
    });
  };
}

export const count = (number) => (number == null ? "–" : WHOLE_FORMAT.format(number));
export const compact = (number) => COMPACT_FORMAT.format(number);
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
  const units = ["B", "kB", "MB", "GB", "TB"];
  const power = Math.min(4, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  const amount = (bytes / 1000 ** power).toFixed(power ? 1 : 0);
  return `${amount} ${units[power]}`;
}
