// Elements and panels. Strings reach the page only as text nodes and attribute values.

const NOTICE_TIME_MS = 8000;

let noticeTimer = 0;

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

export const paragraph = (...parts) => h("p", {}, ...parts);
export const strong = (text) => h("strong", {}, text);

/** Leaves unchanged text alone, so that it stays selected and is not read out again. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function button(text, click, attributes = {}) {
  return h("button", { type: "button", click, ...attributes }, text);
}

/** It can take the focus, for when the row that had it is gone. */
export function panel(title, tools, ...children) {
  const head = h("div", { class: "head" }, h("h2", {}, title), h("div", { class: "tools" }, tools));
  return h("section", { class: "panel", "aria-label": title, tabindex: -1 }, head, ...children);
}

/** A list of names and values. `update` takes their pairs, and leaves out those with no value. */
export function facts(attributes) {
  const element = h("dl", attributes);
  let shown = "";

  function update(pairs) {
    const given = pairs.filter(([, value]) => isGiven(value));
    const digest = JSON.stringify(given);
    // Unchanged text stays selected.
    if (digest === shown) return;

    shown = digest;
    const item = ([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value));
    element.replaceChildren(...given.map(item));
  }

  return { element, update };
}

export function notify(text) {
  const notice = document.getElementById("notice");
  notice.textContent = text;

  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => notice.replaceChildren(), NOTICE_TIME_MS);
}
