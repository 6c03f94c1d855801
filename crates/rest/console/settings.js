// A queue's settings, which are its metadata: making a queue, and showing and changing them.
//
// Metadata is held as a map from each key to its value's JSON text.

import { queuePath } from "./api.js";
import { count, duration, size } from "./format.js";
import { ask, field, fieldRow, input, wholeInput, wholeText } from "./forms.js";
import * as json from "./json.js";
import { pairsField } from "./pairs.js";
import { button, facts, h, panel, setText } from "./ui.js";

const PATCH_TYPE = "application/openstack-messaging-v2.0-json-patch";

// Each kind of value has a `control` for its text, can `read` that back, and can `describe` it.
// The text of a key that is unset is "".
const whole = (describe) => ({
  control: (text) => wholeInput({ value: text }),
  read: wholeText,
  describe: (text) => describe(Number(text)),
});
const SECONDS = whole((seconds) => {
  const exact = `${count(seconds)} s`;
  return exact === duration(seconds) ? exact : `${exact} (${duration(seconds)})`;
});
const NAME = {
  control: (text) => input({ value: text && JSON.parse(text) }),
  read: (control) => control.value.trim() && JSON.stringify(control.value.trim()),
  describe: JSON.parse,
};
const FLAG = {
  control: (text) => input({ type: "checkbox", checked: text === "true" }),
  read: (control) => (control.checked ? "true" : ""),
  describe: (text) => (text === "true" ? "yes" : "no"),
};
const OBJECT = {
  control: (text) => input({ value: text }),
  read: (control, label) => control.value.trim() && json.checked(label, control.value),
  describe: (text) => text,
};

/** The reserved keys, in the rows of the form. */
const ROWS = [
  [
    ["_default_message_ttl", "Time to live", SECONDS, "In seconds, unless a post says."],
    ["_default_message_delay", "Delay", SECONDS, "Seconds until a post is free."],
    ["_max_messages_post_size", "Largest post", whole(size), "In bytes."],
  ],
  [
    ["_dead_letter_queue", "Dead-letter queue", NAME, "Where failed messages go."],
    ["_max_claim_count", "Tries", whole(count), "Claims before one goes there."],
    ["_dead_letter_queue_messages_ttl", "Life of a dead letter", SECONDS, "In seconds."],
  ],
  [
    ["_dead_letter_on_expiry", "Dead-letter on expiry", FLAG],
    ["_enable_encrypt_messages", "Encrypt messages", FLAG],
  ],
  [["_retry_policy", "Retry policy", OBJECT, 'For subscribers, as in {"maximum_delay": 60}.']],
].map((row) => row.map(([key, label, kind, hint]) => ({ key, label, kind, hint })));
const SETTINGS = ROWS.flat();

const ownKeys = (metadata) => new Map([...metadata].filter(([key]) => !key.startsWith("_")));

/**
 * The form's fields. `changes` maps each key that the user has changed to its new text, so that a
 * save undoes nothing that someone else has set meanwhile.
 */
function settingsFields(metadata) {
  const editors = [];

  function settingField({ key, label, kind, hint }) {
    const control = kind.control(metadata.get(key) ?? "");
    const read = () => kind.read(control, label);
    editors.push({ key, read, initial: read() });
    return field(label, control, hint);
  }

  const initial = ownKeys(metadata);
  const own = pairsField({ legend: "Your own metadata", noun: "key", initial, allowsJson: true });
  const fields = [...ROWS.map((row) => fieldRow(...row.map(settingField))), own.element];

  function changes() {
    const edited = editors.filter((editor) => editor.read() !== editor.initial);
    const changed = new Map(edited.map(({ key, read }) => [key, read()]));

    const current = own.read();
    for (const key of new Set([...initial.keys(), ...current.keys()])) {
      if (key.startsWith("_")) throw new Error(`"${key}" must not begin with an underscore.`);
      if (current.get(key) !== initial.get(key)) changed.set(key, current.get(key) ?? "");
    }
    return changed;
  }

  return { fields, changes };
}

export function createQueue(session, done) {
  const name = input({ required: true });
  const { fields, changes } = settingsFields(new Map());

  async function action() {
    const queue = name.value.trim();
    const body = json.object(changes());
    const { status } = await session.exchange("PUT", queuePath(queue), { body });
    if (status !== 201) throw new Error(`The queue ${queue} exists already, and was not changed.`);

    done(queue);
    return `Made the queue ${queue}.`;
  }

  const hint = "Letters, digits, underscores, hyphens and dots. All else is optional.";
  const content = [field("Name", name, hint), ...fields];
  ask({ title: "New queue", content, verb: "Create", isWide: true, action });
}

function patchStep([key, text]) {
  const path = `/metadata/${key.replaceAll("~", "~0").replaceAll("/", "~1")}`;
  const op = text ? "add" : "remove";
  return json.object([["op", `"${op}"`], ["path", JSON.stringify(path)], ["value", text]]);
}

function editSettings(session, queue, metadata, done) {
  const { fields, changes } = settingsFields(metadata);

  async function action() {
    const steps = [...changes()].map(patchStep);
    if (!steps.length) return "Nothing was changed.";

    const body = `[${steps.join(",")}]`;
    await session.send("PATCH", queuePath(queue), { body, type: PATCH_TYPE });
    await done();
    return `Saved the settings of ${queue}.`;
  }

  const note = h("p", { class: "muted" }, "An empty field has the server's default.");
  const content = [note, ...fields];
  ask({ title: `Settings of ${queue}`, content, verb: "Save", isWide: true, action });
}

/** `onChange` gives a promise that the panel has been updated. */
export function settingsPanel(session, queue, onChange) {
  let metadata = new Map();

  const reserved = facts({ class: "settings" });
  const own = facts({ class: "settings own" });
  const empty = h("p", { class: "note" });
  const edit = () => editSettings(session, queue, metadata, onChange);
  const tools = session.may("manage") && button("Edit settings", edit);

  function update(latest) {
    metadata = latest;
    const set = SETTINGS.filter(({ key }) => metadata.has(key));
    const ownPairs = [...ownKeys(metadata)];

    reserved.update(set.map(({ key, label, kind }) => [label, kind.describe(metadata.get(key))]));
    own.update(ownPairs);
    setText(empty, set.length || ownPairs.length ? "" : "All are the server's defaults.");
  }

  return { element: panel("Settings", tools, reserved.element, own.element, empty), update };
}
