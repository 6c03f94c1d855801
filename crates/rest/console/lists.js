// Lists and tables that are brought up to date in place, and their pages.

import { restoreFocus, setSuccessor } from "./focus.js";
import { input } from "./forms.js";
import { button, h, setText } from "./ui.js";

const TYPING_PAUSE_MS = 200;

/**
 * Gives a function that shows items, and keeps the focus. `make(key)` gives a new row, as
 * `{element, update(item)}`.
 */
export function liveList(parent, keyOf, make) {
  let rows = new Map();

  return (items) => {
    const focused = parent.contains(document.activeElement) && document.activeElement;
    const before = [...parent.children];
    const keys = items.map(keyOf);
    rows = new Map(keys.map((key) => [key, rows.get(key) ?? make(key)]));
    const after = [...rows.values()].map((row) => row.element);

    before.forEach((element, index) => {
      if (after.includes(element)) return;
      element.remove();
      setSuccessor(element, after[index] ?? after.at(-1) ?? parent.closest(".panel"));
    });
    after.forEach((element, index) => {
      element.tabIndex = -1;
      const occupant = parent.children[index] ?? null;
      if (occupant !== element) parent.insertBefore(element, occupant);
    });
    items.forEach((item, index) => rows.get(keys[index]).update(item));

    // Even a row that only moves loses the focus.
    if (focused && focused !== document.activeElement) restoreFocus(focused);
  };
}

/**
 * A table with a row for each item. The first column names the row.
 *
 * A column has a `label`, and either `text(item)` or `cell(key)`, which gives
 * `{element, update(item)}`. It may have a `style` for its cells, a `color` for its heading, and a
 * `sort` key: given `onSort`, its heading is then a button, which calls that with the key.
 */
export function liveTable({ name, columns, keyOf, onSort }) {
  const headings = columns.map((column) => heading(column, onSort));
  const body = h("tbody", {});
  const head = h("thead", {}, h("tr", {}, headings));
  const table = h("table", { class: `table ${name}`, hidden: true }, head, body);
  const empty = h("p", { class: "empty" }, "Loading…");
  const showRows = liveList(body, keyOf, (key) => tableRow(columns, key));

  function show(items, emptyText) {
    showRows(items);
    setText(empty, items.length ? "" : emptyText);
    table.hidden = !items.length && !table.contains(document.activeElement);
  }

  function showOrder(sort, isDescending) {
    const direction = isDescending ? "descending" : "ascending";
    columns.forEach((column, index) => {
      headings[index].ariaSort = column.sort === sort ? direction : null;
    });
  }

  return { element: h("div", {}, table, empty), show, showOrder };
}

function heading({ label, style, color, sort }, onSort) {
  const caption = h("span", { class: color && `key ${color}` }, label);
  const isSortable = sort && onSort;
  const content = isSortable ? button(caption, () => onSort(sort), { class: "sort" }) : caption;
  return h("th", { scope: "col", class: style }, content);
}

function tableRow(columns, key) {
  const cells = columns.map((column) => column.cell?.(key) ?? textCell(column.text));
  const elements = columns.map(({ label, style }, index) => {
    const content = cells[index].element;
    if (index === 0) return h("th", { scope: "row" }, content);
    return h("td", { "data-label": label, class: style }, content);
  });

  const update = (item) => cells.forEach((cell) => cell.update?.(item));
  return { element: h("tr", {}, elements), update };
}

function textCell(text) {
  const element = h("span", {});

  function update(item) {
    setText(element, text(item));
    element.classList.toggle("muted", ["0", "–", "never"].includes(element.textContent));
  }

  return { element, update };
}

/** A search field that calls `onChange` once the typing pauses. "/" leads to it. */
export function filterField(label, value, onChange) {
  let timer = 0;

  function onInput() {
    clearTimeout(timer);
    timer = setTimeout(() => element.isConnected && onChange(), TYPING_PAUSE_MS);
  }

  const element = input({
    type: "search",
    value,
    placeholder: label,
    "aria-label": label,
    "aria-keyshortcuts": "/",
    input: onInput,
  });
  return element;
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
  const attributes = { class: "pager", "aria-label": label, hidden: true };
  const element = h("nav", attributes, previous, number, next);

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
    element.hidden = isFirstPage && !nextMarker && !element.contains(document.activeElement);
  }

  return { element, marker: () => markers.at(-1), reset, show };
}
