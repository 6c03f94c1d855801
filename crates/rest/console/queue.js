// The page of one queue: its figures, charts, settings, subscriptions and messages.

import { deleteQueue, purgeQueue, redrive } from "./actions.js";
import { charts, record } from "./chart.js";
import { count, duration, size } from "./format.js";
import * as json from "./json.js";
import { messagesPanel } from "./messages.js";
import { postMessage } from "./post.js";
import { settingsPanel } from "./settings.js";
import { subscriptionsPanel } from "./subscriptions.js";
import { button, facts, h, setText } from "./ui.js";
import { watch } from "./watch.js";

const figuresOf = (stats) => [
  ["Messages", count(stats.total)],
  ["Size", size(stats.bytes)],
  ["Oldest", duration(stats.oldest_age)],
  ["Posted in all", count(stats.posted)],
  ["Deleted in all", count(stats.deleted)],
  ["Expired", count(stats.expired)],
  ["Dead-lettered", count(stats.dead_lettered)],
];

/**
 * A marker after which `name` comes first: no name holds a tilde, which sorts after all that one
 * may hold.
 */
function markerBefore(name) {
  const previousChar = String.fromCharCode(name.charCodeAt(name.length - 1) - 1);
  return `${name.slice(0, -1)}${previousChar}~`;
}

/**
 * The API accepts half of a dead-letter policy, as Zaqar does, though it does nothing.
 * `quorate queue create` has the same rule.
 */
function deadLetterWarning(metadata) {
  const hasQueue = Boolean(metadata._dead_letter_queue);
  const hasMaximum = Boolean(metadata._max_claim_count);
  const movesExpired = metadata._dead_letter_on_expiry === true;
  const failuresStay = "so a message that keeps failing is tried until it expires.";

  if (hasMaximum && !hasQueue) {
    return `_max_claim_count is set without _dead_letter_queue, ${failuresStay}`;
  }
  if (hasQueue && !hasMaximum && !movesExpired) {
    return `_dead_letter_queue is set without _max_claim_count, ${failuresStay}`;
  }
  if (movesExpired && !hasQueue) {
    const result = "so expired messages are dropped.";
    return `_dead_letter_on_expiry is set without _dead_letter_queue, ${result}`;
  }
  return "";
}

export function queuePage(session, name) {
  const figures = facts({ class: "panel figures" });
  const history = charts();
  const settings = settingsPanel(session, name, () => refresh());
  const messages = messagesPanel(session, name, () => refresh());
  // Made once the queue is known to exist, since it starts to poll.
  let subscriptions = null;
  const missing = h("p", { class: "panel empty", hidden: true }, "There is no such queue.");
  const warning = h("p", { class: "problem", id: "policy-warning", role: "status" });

  const details = h(
    "div",
    { class: "stack", hidden: true },
    warning,
    figures.element,
    history.element,
    settings.element,
    messages.element,
  );

  // A listing has the figures and the metadata at once, and fills in no defaults.
  async function load() {
    const query = { marker: markerBefore(name), limit: 1, with_stats: true, detailed: true };
    const reply = await session.send("GET", "v2/queues", { query });
    const page = json.parseListing(reply, "queues", "metadata");
    return record(session.history, page.queues).find((queue) => queue.name === name);
  }

  const refresh = watch(load, (queue) => {
    const hasAppeared = queue && details.hidden;
    missing.hidden = Boolean(queue);
    details.hidden = !queue;
    if (!queue) return;

    const metadata = queue.metadata ?? "{}";
    setText(warning, deadLetterWarning(JSON.parse(metadata)));
    figures.update(figuresOf(queue.stats));
    history.update(queue.samples);
    settings.update(json.members(metadata));
    messages.showCounts(queue.stats);
    if (hasAppeared) messages.load();

    if (!subscriptions && session.may("manage")) {
      subscriptions = subscriptionsPanel(session, name);
      settings.element.after(subscriptions);
    }
  });

  function onChanged() {
    refresh();
    messages.load();
  }

  function onEmptied() {
    messages.resetPager();
    onChanged();
  }

  function onDeleted() {
    session.history.delete(name);
    location.hash = session.link("queues");
  }

  const actionButton = (permission, text, action, done, style) =>
    session.may(permission) && button(text, () => action(session, name, done), { class: style });
  const tools = [
    actionButton("produce", "Post message", postMessage, onChanged, "solid"),
    actionButton("manage", "Redrive", redrive, onEmptied),
    actionButton("manage", "Purge", purgeQueue, onEmptied, "danger"),
    actionButton("manage", "Delete queue", deleteQueue, onDeleted, "danger"),
  ];

  const back = h("a", { href: session.link("queues") }, "← All queues");
  const title = h("div", {}, back, h("h1", {}, name));
  const head = h("div", { class: "head title" }, title, h("div", { class: "tools" }, tools));
  return [head, missing, details];
}
