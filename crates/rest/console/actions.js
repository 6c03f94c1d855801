// Purging and deleting a queue, and deleting and moving messages. Each calls `done` once it has.

import { queuePath } from "./api.js";
import { count, plural } from "./format.js";
import { ask, confirmDeletion, field, input } from "./forms.js";
import { h, paragraph, strong } from "./ui.js";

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
  const warning = [strong(queue), " will be deleted, with its messages and subscriptions."];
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

export function deleteMessage(session, queue, { id, state }, done) {
  const isClaimed = state === "claimed";
  const claimWarning = isClaimed ? " A worker has claimed it." : "";
  const warning = ["The message ", strong(id), " will be deleted.", claimWarning];

  function request() {
    const path = queuePath(queue);
    // This form is refused if the message has been claimed since the listing, so the user cannot
    // unknowingly take it from a worker.
    if (!isClaimed) return session.send("DELETE", `${path}/messages/${id}`);
    if (session.may("manage")) return session.send("DELETE", `${path}/browse/${id}`);
    return session.send("DELETE", `${path}/messages`, { query: { ids: id } });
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

export function redriveMessage(session, queue, { id, dead_letter }, done) {
  async function action() {
    const body = JSON.stringify({ ids: [id] });
    const reply = await session.send("POST", `${queuePath(queue)}/redrive`, { body });
    done();

    if (!JSON.parse(reply).moved) {
      throw new Error("It was not moved: it is gone, claimed, or behind another of its group.");
    }
    return `Moved the message to ${dead_letter.queue}.`;
  }

  const move = ["The message ", strong(id), " will go back to ", strong(dead_letter.queue)];
  const content = [paragraph(...move, ", where its tries start again.")];
  ask({ title: "Redrive this message?", content, verb: "Redrive", action });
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
