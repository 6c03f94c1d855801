// Fields, forms and dialogs.

import { restoreFocus } from "./focus.js";
import { button, h, notify, paragraph } from "./ui.js";

let lastFieldId = 0;

export function field(label, control, hint) {
  control.id = `field-${++lastFieldId}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);

  const caption = h("label", { for: control.id }, label);
  const help = hint && h("small", { id: `${control.id}-hint` }, hint);
  if (control.type !== "checkbox") return h("div", { class: "field" }, caption, control, help);
  return h("div", { class: "field check" }, control, caption, help);
}

/** Fields side by side, where there is room. */
export const fieldRow = (...fields) => h("div", { class: "field-row" }, fields);

export function input(attributes = {}) {
  return h("input", {
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
    ...attributes,
  });
}

export const wholeInput = (attributes = {}) => input({ type: "number", min: 0, ...attributes });

/** The JSON text of a number field, or "" if it is empty. Its `value` may be "007" or "1e3". */
export const wholeText = (control) => control.value && String(control.valueAsNumber);

/** `labels` has a label for each value. */
export function select(labels, attributes = {}) {
  const option = ([value, label]) => h("option", { value }, label);
  return h("select", attributes, Object.entries(labels).map(option));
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
      buttonRow.scrollIntoView({ block: "nearest" });
      // Its dialog was closed meanwhile.
      if (!element.isConnected) notify(error.message);
    }
    element.removeAttribute("aria-busy");
  }

  return element;
}

/** Opens a dialog, which gives the focus back when it closes. */
export function openDialog(title, content, { isWide = false } = {}) {
  const opener = document.activeElement;

  function close() {
    dialog.remove();
    // The browser gives the focus back itself, unless the opener has gone.
    if (document.activeElement === document.body) restoreFocus(opener);
  }

  const attributes = { "aria-label": title, class: isWide && "wide", close };
  const dialog = h("dialog", attributes, h("h2", {}, title), content);
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/**
 * Opens a form in a dialog. `action` is given the dialog, and returns the notice of its success.
 */
export function ask({ title, content, verb, isDestructive = false, isWide = false, action }) {
  const cancel = button("Cancel", () => dialog.close(), { autofocus: isDestructive });
  const confirm = h("button", { class: isDestructive ? "danger solid" : "solid" }, verb);
  const body = form(content, [cancel, confirm], async () => {
    notify(await action(dialog));
    dialog.close();
  });
  const dialog = openDialog(title, body, { isWide });
}

/** Asks before a `request` that cannot be undone. `outcome` is the notice of its success. */
export function confirmDeletion({ title, verb, warning, request, outcome, done }) {
  async function action() {
    await request();
    done();
    return outcome;
  }

  const content = [paragraph(...warning, " This cannot be undone.")];
  ask({ title, verb, content, isDestructive: true, action });
}
