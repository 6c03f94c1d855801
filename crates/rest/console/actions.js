// Everything that changes a queue. Each calls `done` once it has.

import { queuePath } from "./api.js";
import { ask, count, field, h, input, plural } from "./ui.js";

const paragraph = (...parts) => h("p", {}, ...parts);
const strong = (text) => h("strong", {}, text);

export function createQueue(session, done) {
  const name = input({ required: true });
  ask({
    title: "New queue",
    content: [field("Name", name, "Letters, digits, underscores, hyphens and dots.")],
    verb: "Create",
    async action() {
      const queue = name.value.trim();
      await session.send("PUT", queuePath(queue));
      done(queue);
      return `The queue ${queue} is ready.`;
    },
  });
}

/** The fields of a message, and a function that posts them. */
export function messageFields(session) {
  const body = h("textarea", {
    rows: 7,
    required: true,
    spellcheck: "false",
    placeholder: '{"order": 1042}',
  });
  const ttl = input({ type: "number", min: 1, step: 1 });

  async function post(queue) {
    try {
      JSON.parse(body.value);
    } catch (error) {
      throw new Error(`The body is not JSON: ${error.message}`);
    }

    // The text goes as it was typed, because parsing it would round its numbers.
    const ttlMember = ttl.value && `"ttl":${ttl.valueAsNumber},`;
    const message = `{${ttlMember}"body":${body.value}}`;
    const batch = `{"messages":[${message}]}`;

    await session.send("POST", `${queuePath(queue)}/messages`, { body: batch });
    return `Posted a message to ${queue}.`;
  }

  const fields = [
    field("Body", body, "Any JSON value. Put plain text in double quotes."),
    field("Time to live", ttl, "In seconds. Leave it empty for the queue's default."),
  ];
  return { fields, post };
}

export function postMessage(session, queue, done) {
  const { fields, post } = messageFields(session);
  ask({
    title: `Post to ${queue}`,
    content: fields,
    verb: "Post",
    action: () => post(queue).finally(done),
  });
}

/** Asks before a `request` that cannot be undone. `outcome` is the notice of its success. */
function confirmDeletion({ title, verb, warning, request, outcome, done }) {
  async function action() {
    await request();
    done();
    return outcome;
  }

  const content = [paragraph(...warning, " This cannot be undone.")];
  ask({ title, verb, content, isDestructive: true, action });
}

export function purgeQueue(session, queue, done) {
  const warning = [
    "Every message in ",
    strong(queue),
    " will be deleted, even those that are claimed.",
  ];
  // Without a body, the subscriptions would go too.
  const body = JSON.stringify({ resource_types: ["messages"] });
  const request = () => session.send("POST", `${queuePath(queue)}/purge`, { body });

  confirmDeletion({
    title: "Purge this queue?",
    verb: "Purge",
    warning,
    request,
    outcome: `Purged ${queue}.`,
    done,
  });
}

export function deleteQueue(session, queue, done) {
  const warning = [strong(queue), " will be deleted, with its metadata, messages and claims."];
  const request = () => session.send("DELETE", queuePath(queue));

  confirmDeletion({
    title: "Delete this queue?",
    verb: "Delete",
    warning,
    request,
    outcome: `Deleted ${queue}.`,
    done,
  });
}

export function deleteMessage(session, queue, { id, claim, isInFlight }, done) {
  const claimWarning = claim || isInFlight ? " A worker has claimed it." : "";
  const warning = ["The message ", strong(id), " will be deleted.", claimWarning];

  function request() {
    const messages = `${queuePath(queue)}/messages`;
    // A receive of SQS has no claim to name, and only this form takes a message from one.
    if (isInFlight) return session.send("DELETE", messages, { query: { ids: id } });

    const path = `${messages}/${encodeURIComponent(id)}`;
    // The server refuses if the claim has changed since the listing, so the user cannot
    // unknowingly take a message from a worker.
    return session.send("DELETE", path, { query: { claim_id: claim } });
  }

  confirmDeletion({
    title: "Delete this message?",
    verb: "Delete",
    warning,
    request,
    outcome: "Deleted the message.",
    done,
  });
}

export function redrive(session, queue, done) {
  const target = input();
  const progress = h("p", { class: "muted", role: "status" });

  async function action(dialog) {
    const destination = target.value.trim() || undefined;
    let moved = 0;
    let skipped = 0;
    let marker;

    function tally() {
      const andSkipped = skipped ? ` and skipped ${count(skipped)}` : "";
      return `Moved ${plural(moved, "message")}${andSkipped}.`;
    }

    try {
      do {
        const body = JSON.stringify({ queue: destination, marker });
        const reply = await session.send("POST", `${queuePath(queue)}/redrive`, { body });
        const step = JSON.parse(reply);

        moved += step.moved;
        skipped += step.skipped;
        marker = step.marker;
        progress.textContent = tally();
      } while (marker && dialog.open);
    } finally {
      done();
    }

    return marker ? `Stopped early. ${tally()}` : tally();
  }

  const content = [
    paragraph(
      "The free dead letters in ",
      strong(queue),
      " will go back to the queues that they came from.",
    ),
    field(
      "Or move to",
      target,
      "Name a queue to move every free message there, dead letter or not.",
    ),
    progress,
  ];
  ask({ title: "Redrive this queue?", content, verb: "Redrive", isDestructive: true, action });
}
