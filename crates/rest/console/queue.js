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

/** A marker after which `name` comes first: no name holds a tilde, which sorts after all that one may hold. */
function markerBefore(name) {
  return `${name.slice(0, -1)}${String.fromCharCode(name.charCodeAt(name.length - 1) - 1)}~`;
}

export function queuePage(session, watch, name) {
  const figures = Object.entries(FIGURES).map(([label, text]) => ({ label, text, value: h("dd", {}, "–") }));
  const charts = [chart(DEPTH), chart(RATES)];
  const messages = messagesPanel(session, name, () => refresh());
  const missing = h("p", { class: "panel empty", hidden: true }, "There is no such queue.");
  const tiles = figures.map(({ label, value }) => h("div", {}, h("dt", {}, label), value));
  const details = h(
    "div",
    { class: "stack" },
    h("dl", { class: "panel figures" }, tiles),
    h("div", { class: "charts" }, charts.map(({ element }) => element)),
    messages.element,
  );

  async function load() {
    const page = await session.get("v2/queues", { marker: markerBefore(name), limit: 1, with_stats: true });
    return record(session.history, page.queues).find((queue) => queue.name === name);
  }
  const refresh = watch(load, (queue) => {
    [missing.hidden, details.hidden] = [Boolean(queue), !queue];
    if (!queue) return;
    for (const { text, value } of figures) setText(value, text(queue.stats));
    for (const { update } of charts) update(queue.samples);
  });

  function changed() {
    refresh();
    messages.load();
  }
  function emptied() {
    messages.rewind();
    changed();
  }
  function gone() {
    session.history.delete(name);
    location.hash = "#/";
  }
  const offer = (permission, text, action, done, style) =>
    session.may(permission) && button(text, () => action(session, name, done), { class: style });
  const tools = [
    offer("produce", "Post message", postMessage, changed, "solid"),
    offer("manage", "Redrive", redrive, emptied),
    offer("manage", "Purge", purgeQueue, emptied, "danger"),
    offer("manage", "Delete queue", deleteQueue, gone, "danger"),
  ];
  const title = h("div", {}, h("a", { href: "#/" }, "← All queues"), h("h1", {}, name));
  return [h("div", { class: "head title" }, title, h("div", { class: "tools" }, tools)), missing, details];
}

/** Loads only when asked, so that a message does not move away while it is being read. */
function messagesPanel(session, queue, onChange) {
  let latest = 0;
  const toggle = () => h("input", { type: "checkbox", checked: true, change: () => (pages.reset(), load()) });
  const [claimed, delayed] = [toggle(), toggle()];
  const [list, empty] = [h("ol", { class: "messages" }), h("p", { class: "empty" }, "Loading…")];
  const problem = h("p", { class: "problem", role: "alert" });
  const pages = pager("Pages of messages", load);
  const show = liveList(list, (message) => message.id, messageRow);
  const reload = button("Refresh", load);

  async function load() {
    const [turn, marker] = [++latest, pages.marker()];
    const query = { echo: true, include_claimed: claimed.checked, include_delayed: delayed.checked };
    try {
      const path = `${queuePath(queue)}/messages`;
      const page = parseMessages(await session.send("GET", path, { query: { ...query, marker } }));
      const next = await nextMarker(session, path, query, page);
      if (turn !== latest) return;
      const hadFocus = list.contains(document.activeElement);
      show(page.messages);
      if (hadFocus && !list.contains(document.activeElement)) reload.focus();
      pages.show(next);
      setText(empty, page.messages.length ? "" : marker ? "No more messages." : "No messages.");
      setText(problem, "");
    } catch (error) {
      if (turn !== latest) return;
      setText(empty, "");
      setText(problem, error.message);
    }
  }

  function messageRow(id) {
    let claim = null;
    const [badge, times] = [h("span", { class: "badge claimed" }, "claimed"), h("span", { class: "muted" })];
    // Focusable, so that a long body can be scrolled by keyboard.
    const body = h("pre", { tabindex: 0, dir: "ltr" });
    const confirm = () => deleteMessage(session, queue, { id, claim }, () => (load(), onChange()));
    const remove =
      session.may("consume") && button("Delete", confirm, { class: "danger small", "aria-label": `Delete ${id}` });
    function update(message) {
      claim = new URL(message.href, location.href).searchParams.get("claim_id");
      badge.hidden = !claim;
      setText(times, `${duration(message.age)} old · ${duration(message.ttl - message.age)} left`);
      setText(body, message.body);
    }
    const about = h("div", { class: "about" }, h("code", {}, id), times, badge);
    return { element: h("li", {}, h("div", { class: "head" }, about, remove), body), update };
  }

  load();
  const tools = [h("label", {}, claimed, "Claimed"), h("label", {}, delayed, "Delayed"), reload];
  return { element: panel("Messages", tools, problem, list, empty, pages.element), load, rewind: pages.reset };
}
