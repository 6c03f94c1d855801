// Posting a message.

import { queuePath } from "./api.js";
import { ask, field, fieldRow, form, input, select, wholeInput, wholeText } from "./forms.js";
import * as json from "./json.js";
import { pairsField } from "./pairs.js";
import { h, notify, panel } from "./ui.js";
import { watchConnection } from "./watch.js";

/** The fields that say when a message is due. `read` gives the members for the message. */
function scheduleFields() {
  const labels = { now: "Now, or after the queue's delay", in: "After a delay", at: "At a time" };
  const when = select(labels, { change: showChosen });
  const delay = wholeInput({ required: true });
  const time = input({ type: "datetime-local", step: 1, max: "9999-12-31T00:00", required: true });

  const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
  const element = fieldRow(
    field("Deliver", when),
    field("Delay", delay, "In seconds."),
    field("Time", time, `In your zone, ${zone}.`),
  );

  function showChosen() {
    for (const [choice, control] of Object.entries({ in: delay, at: time })) {
      // A disabled field is not required.
      control.disabled = when.value !== choice;
      control.parentElement.hidden = control.disabled;
    }
  }

  function read() {
    if (when.value === "in") return [["deliver_in", wholeText(delay)]];
    if (when.value === "at") return [["deliver_at", JSON.stringify(new Date(time.value))]];
    return [];
  }

  showChosen();
  return { element, read };
}

/** The fields of a message, and a function that posts them. */
function messageFields(session) {
  const body = h("textarea", {
    rows: 5,
    required: true,
    spellcheck: "false",
    placeholder: '{"order": 1042}',
  });
  const isText = input({ type: "checkbox" });
  const priority = wholeInput({ max: 9, placeholder: 4 });
  const ttl = wholeInput();
  const group = input();
  const schedule = scheduleFields();
  const attributes = pairsField({ legend: "Attributes", noun: "attribute" });

  async function post(queue) {
    // JSON goes as it was typed, because parsing it would round its numbers.
    const text = isText.checked ? JSON.stringify(body.value) : json.checked("The body", body.value);
    const named = attributes.read();
    const message = json.object([
      ["ttl", wholeText(ttl)],
      ["priority", wholeText(priority)],
      ["group", group.value && JSON.stringify(group.value)],
      ["attributes", named.size > 0 && json.object(named)],
      ...schedule.read(),
      ["body", text],
    ]);

    const batch = `{"messages":[${message}]}`;
    await session.send("POST", `${queuePath(queue)}/messages`, { body: batch });
    return `Posted a message to ${queue}.`;
  }

  const fields = [
    field("Body", body),
    field("Send as plain text, not JSON", isText),
    schedule.element,
    fieldRow(
      field("Priority", priority, "0 to 9. Higher goes first."),
      field("Time to live", ttl, "In seconds. Empty for the default."),
      field("Group", group, "A group keeps its order."),
    ),
    attributes.element,
  ];
  return { fields, post };
}

export function postMessage(session, queue, done) {
  const { fields, post } = messageFields(session);
  ask({
    title: `Post to ${queue}`,
    content: fields,
    verb: "Post",
    isWide: true,
    action: () => post(queue).finally(done),
  });
}

/** The only page of a token that may post, but not read. */
export function producerPage(session) {
  watchConnection(session);

  const queue = input({ required: true });
  const { fields, post } = messageFields(session);
  const hint = "This token may post, but not list queues or read messages.";
  const queueField = field("Queue", queue, hint);
  const postButton = h("button", { class: "solid" }, "Post");
  const submit = async () => notify(await post(queue.value.trim()));

  const element = panel("Post a message", [], form([queueField, ...fields], postButton, submit));
  element.classList.add("single", "wide");
  return [h("h1", { class: "unseen" }, "Post a message"), element];
}
