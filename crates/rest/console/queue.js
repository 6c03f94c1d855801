// The page of one queue: its figures, charts and messages.

import { deleteMessage, deleteQueue, postMessage, purgeQueue, redrive } from "./actions.js";
import { nextMarker, parseMessages, queuePath } from "./api.js";
import { DEPTH, RATES, chart, record } from "./chart.js";
import { button, count, duration, h, liveList, pager, panel, setText, size } from "./ui.js";

const FIGURES = {
  Messages: (stats) => count(stats.total),
  Size: (stats) => size(stats.bytes),
  Oldest: (stats) => duration(stats.oldest_age),
  "Posted in all": (stats) => count(stats.posted),
  "Deleted in all": (stats) => count(stats.deleted),
  "Dead-lettered": (stats) => count(stats.dead_lettered),
};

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

export function queuePage(session, watch, name) {
  const figures = Object.entries(FIGURES).map(([label, text]) => ({
    label,
    text,
    value: h("dd", {}, "–"),
  }));
  const charts = [chart(DEPTH), chart(RATES)];
  const messages = messagesPanel(session, name, () => refresh());
  const missing = h("p", { class: "panel empty", hidden: true }, "There is no such queue.");
  const warning = h("p", { class: "problem", id: "policy-warning", role: "status" });

  const tiles = figures.map(({ label, value }) => h("div", {}, h("dt", {}, label), value));
  const chartElements = charts.map(({ element }) => element);
  const details = h(
    "div",
    { class: "stack" },
    warning,
    h("dl", { class: "panel figures" }, tiles),
    h("div", { class: "charts" }, chartElements),
    messages.element,
  );

  async function load() {
    const query = { marker: markerBefore(name), limit: 1, with_stats: true, detailed: true };
    const page = await session.get("v2/queues", query);
    const isThis = (queue) => queue.name === name;
    const queue = record(session.history, page.queues).find(isThis);
    return queue && { ...queue, metadata: page.queues.find(isThis).metadata ?? {} };
  }

  const refresh = watch(load, (queue) => {
    missing.hidden = Boolean(queue);
    details.hidden = !queue;
    if (!queue) return;

    setText(warning, deadLetterWarning(queue.metadata));
    for (const { text, value } of figures) setText(value, text(queue.stats));
    for (const { update } of charts) update(queue.samples);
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
    location.hash = "#/";
  }

  const actionButton = (permission, text, action, done, style) =>
    session.may(permission) && button(text, () => action(session, name, done), { class: style });
  const tools = [
    actionButton("produce", "Post message", postMessage, onChanged, "solid"),
    actionButton("manage", "Redrive", redrive, onEmptied),
    actionButton("manage", "Purge", purgeQueue, onEmptied, "danger"),
    actionButton("manage", "Delete queue", deleteQueue, onDeleted, "danger"),
  ];

  const title = h("div", {}, h("a", { href: "#/" }, "← All queues"), h("h1", {}, name));
  const head = h("div", { class: "head title" }, title, h("div", { class: "tools" }, tools));
  return [head, missing, details];
}

/** Loads only when asked, so that a message does not move away while it is being read. */
function messagesPanel(session, queue, onChange) {
  // Replies can arrive out of order, so only the latest request's is shown.
  let latestRequest = 0;

  const checkbox = () => h("input", { type: "checkbox", checked: true, change: onFilterChange });
  const claimed = checkbox();
  const delayed = checkbox();

  const list = h("ol", { class: "messages" });
  const empty = h("p", { class: "empty" }, "Loading…");
  const problem = h("p", { class: "problem", role: "alert" });
  const pages = pager("Pages of messages", load);
  const show = liveList(list, (message) => message.id, messageRow);
  const reload = button("Refresh", load);

  function onFilterChange() {
    pages.reset();
    load();
  }

  async function load() {
    const request = ++latestRequest;
    const marker = pages.marker();
    const query = {
      echo: true,
      include_claimed: claimed.checked,
      include_delayed: delayed.checked,
    };

    try {
      const path = `${queuePath(queue)}/messages`;
      const pageQuery = { ...query, marker, detailed: true };
      const reply = await session.send("GET", path, { query: pageQuery });
      const page = parseMessages(reply);
      const next = await nextMarker(session, path, query, page);
      if (request !== latestRequest) return;

      const hadFocus = list.contains(document.activeElement);
      show(page.messages);
      if (hadFocus && !list.contains(document.activeElement)) reload.focus();

      pages.show(next);
      const emptyText = marker ? "No more messages." : "No messages.";
      setText(empty, page.messages.length ? "" : emptyText);
      setText(problem, "");
    } catch (error) {
      if (request !== latestRequest) return;

      setText(empty, "");
      setText(problem, error.message);
    }
  }

  function messageRow(id) {
    let claim = null;
    let isInFlight = false;
    const badge = h("span", { class: "badge claimed" });
    const times = h("span", { class: "muted" });
    // Focusable, so that a long body can be scrolled by keyboard.
    const body = h("pre", { tabindex: 0, dir: "ltr" });

    function onMessageDeleted() {
      load();
      onChange();
    }

    const confirm = () =>
      deleteMessage(session, queue, { id, claim, isInFlight }, onMessageDeleted);
    const attributes = { class: "danger small", "aria-label": `Delete ${id}` };
    const remove = session.may("consume") && button("Delete", confirm, attributes);

    function update(message) {
      claim = new URL(message.href, location.href).searchParams.get("claim_id");
      isInFlight = message.in_flight === true;
      badge.hidden = !claim && !isInFlight;
      setText(badge, isInFlight ? "in flight" : "claimed");

      const timeLeft = message.ttl - message.age;
      setText(times, `${duration(message.age)} old · ${duration(timeLeft)} left`);
      setText(body, message.body);
    }

    const about = h("div", { class: "about" }, h("code", {}, id), times, badge);
    const head = h("div", { class: "head" }, about, remove);
    return { element: h("li", {}, head, body), update };
  }

  load();

  const tools = [h("label", {}, claimed, "Claimed"), h("label", {}, delayed, "Delayed"), reload];
  const element = panel("Messages", tools, problem, list, empty, pages.element);
  return { element, load, resetPager: pages.reset };
}
