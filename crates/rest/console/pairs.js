// A field for any number of names with values: a message's attributes, or a queue's metadata.

import { input, select } from "./forms.js";
import * as json from "./json.js";
import { button, h } from "./ui.js";

/** Whether a one-line field can hold the value as plain text. */
const isOneLine = (text) => text.startsWith('"') && !/[\r\n]/.test(JSON.parse(text));

/**
 * `initial`, and the result of `read`, map each name to its value's JSON text. Values are strings,
 * unless `allowsJson`.
 */
export function pairsField({ legend, noun, initial = new Map(), allowsJson = false }) {
  const rows = new Set();
  const list = h("div", { class: "pairs" });
  const add = button(`Add ${noun}`, () => addRow("", '""').focus(), { class: "small" });

  function addRow(initialName, initialText) {
    const isText = isOneLine(initialText);
    const name = input({ placeholder: "Name", "aria-label": `Name of ${noun}` });
    const value = input({ placeholder: "Value", "aria-label": `Value of ${noun}` });
    const type = select({ text: "Text", json: "JSON" }, { "aria-label": `Type of ${noun}` });
    name.value = initialName;
    value.value = isText ? JSON.parse(initialText) : initialText;
    type.value = isText ? "text" : "json";

    const typed = () => `${type.value}:${value.value}`;
    const untouched = typed();

    function text() {
      // The same value may have other spellings, and a field drops line breaks.
      if (typed() === untouched) return initialText;
      if (type.value === "text") return JSON.stringify(value.value);
      return json.checked(`The value of "${name.value}"`, value.value);
    }

    function remove() {
      rows.delete(row);
      element.remove();
      add.focus();
    }

    const row = { name, value, text };
    const removal = button("Remove", remove, { class: "small", "aria-label": `Remove ${noun}` });
    const element = h("div", {}, name, value, allowsJson && type, removal);
    rows.add(row);
    list.append(element);
    return name;
  }

  function read() {
    const pairs = new Map();
    for (const { name, value, text } of rows) {
      if (!name.value && !value.value) continue;
      if (!name.value) throw new Error(`The value "${value.value}" has no name.`);
      if (pairs.has(name.value)) throw new Error(`The name "${name.value}" is given twice.`);
      pairs.set(name.value, text());
    }
    return pairs;
  }

  for (const [name, text] of initial) addRow(name, text);
  return { element: h("fieldset", {}, h("legend", {}, legend), list, add), read };
}
