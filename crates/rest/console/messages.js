// A queue's messages by state, each with its history. Reading them claims none.

import { deleteMessage, redriveMessage } from "./actions.js";
import { nextMarker, queuePath } from "./api.js";
import { count, duration, localTime } from "./format.js";
import * as json from "./json.js";
import { liveList, pager } from "./lists.js";
import { button, facts, h, panel, setText } from "./ui.js";

const PAGE_LIMIT = 10;
/** The server gives an empty page if it has searched for long. So many are passed over at once. */
const EMPTY_PAGES_MAX = 10;

const STATES = { all: "All", free: "Free", claimed: "Claimed", delayed: "Delayed", dead: "Dead" };
const DEATHS = {
  max_claim_count: "out of tries",
  expired: "expired",
  rejected: "rejected by a worker",
};

/** One tab for each state. As in any list of tabs, the arrow keys move among them. */
function stateTabs(onChoose) {
  const states = Object.keys(STATES);
  const counts = states.map(() => h("span", { class: "count" }));
  const tabs = states.map((state, index) =>
    h("button", { role: "tab", click: () => choose(index) }, STATES[state], " ", counts[index]),
  );
  let chosen = 0;

  function showChosen() {
    tabs.forEach((tab, index) => {
      tab.ariaSelected = index === chosen;
      tab.tabIndex = index === chosen ? 0 : -1;
    });
  }

  function choose(index) {
    chosen = (index + tabs.length) % tabs.length;
    showChosen();
    tabs[chosen].focus();
    onChoose();
  }

  function keydown(event) {
    const index = { ArrowLeft: chosen - 1, ArrowRight: chosen + 1, Home: 0, End: -1 }[event.key];
    if (index === undefined || event.altKey || event.metaKey) return;

    event.preventDefault();
    choose(index);
  }

  // Dead letters are in another queue, which may hold those of others too, so they have no count.
  function showCounts(stats) {
    const numbers = [stats.total, stats.free, stats.claimed, stats.delayed];
    numbers.forEach((number, index) => setText(counts[index], count(number)));
  }

  showChosen();
  const attributes = { class: "tabs", role: "tablist", "aria-label": "State", keydown };
  return { element: h("div", attributes, tabs), state: () => states[chosen], showCounts };
}

/** Loads only when asked, so that a message does not move away while it is being read. */
export function messagesPanel(session, queue, onChange) {
  // Replies can arrive out of order, so only the latest request's is shown.
  let latestRequest = 0;

  const tabs = stateTabs(onStateChosen);
  const list = h("ol", { class: "messages" });
  const source = h("p", { class: "note source" });
  const empty = h("p", { class: "empty" }, "Loading…");
  const problem = h("p", { class: "problem", role: "alert" });
  const pages = pager("Pages of messages", load);
  const show = liveList(list, (message) => message.id, () => messageRow(session, reloadAll));

  function onStateChosen() {
    // The old rows must not pass for those of the new state.
    show([]);
    source.replaceChildren();
    setText(empty, "Loading…");
    pages.reset();
    load();
  }

  function reloadAll() {
    load();
    onChange();
  }

  async function fetchPage(state, firstMarker) {
    let marker = firstMarker;
    for (let fetched = 1; ; fetched++) {
      const query = { state, marker, limit: PAGE_LIMIT };
      const reply = await session.send("GET", `${queuePath(queue)}/browse`, { query });
      const page = json.parseListing(reply, "messages", "body");

      marker = nextMarker(page);
      if (page.messages.length || !marker || fetched === EMPTY_PAGES_MAX) return page;
    }
  }

  function emptyText(page) {
    if (!page.queue) return "This queue has no dead-letter queue.";
    if (nextMarker(page)) return "None so far. Next searches on.";
    if (pages.marker()) return "No more messages.";
    return tabs.state() === "all" ? "No messages." : `No ${tabs.state()} messages.`;
  }

  async function load() {
    const request = ++latestRequest;
    try {
      const page = await fetchPage(tabs.state(), pages.marker());
      if (request !== latestRequest) return;

      show(page.messages.map((message) => ({ ...message, queue: page.queue })));
      pages.show(nextMarker(page));
      setText(empty, page.messages.length ? "" : emptyText(page));
      setText(problem, "");

      source.replaceChildren();
      if (tabs.state() === "dead" && page.queue) {
        const link = h("a", { href: session.queueLink(page.queue) }, page.queue);
        source.append("This queue's dead letters wait in ", link, ".");
      }
    } catch (error) {
      if (request !== latestRequest) return;

      setText(empty, "");
      setText(problem, error.message);
    }
  }

  const parts = [problem, source, list, empty, pages.element];
  const content = h("div", { role: "tabpanel", "aria-label": "Messages in this state" }, parts);
  const element = panel("Messages", button("Refresh", reloadAll), tabs.element, content);
  return { element, load, resetPager: pages.reset, showCounts: tabs.showCounts };
}

function historyOf(message) {
  const { state, until, dead_letter: death } = message;
  return [
    ["Tries", count(message.claim_count)],
    ["Priority", String(message.priority)],
    ["Group", message.group],
    ["Posted", message.posted_at && localTime(message.posted_at)],
    [state === "delayed" ? "Due" : "Claimed until", until && localTime(until)],
    // A delayed message's life may start only when it is due, so what is left of it is unknown.
    state === "delayed"
      ? ["Time to live", duration(message.ttl)]
      : ["Life left", duration(message.ttl - message.age)],
    ["Came from", death?.queue],
    ["Why", death && (DEATHS[death.reason] ?? death.reason)],
    ["Died", death?.at && localTime(death.at)],
  ];
}

function messageRow(session, onChange) {
  let message = null;

  const id = h("code", {});
  const state = h("span", {});
  const dead = h("span", { class: "badge dead_lettered" }, "dead letter");
  const blocked = h("span", { class: "badge" }, "behind its group");
  const history = facts({ class: "facts history" });
  const attributes = facts({ class: "facts attributes", "aria-label": "Attributes" });
  const error = h("p", { class: "problem last-error" });
  // Focusable, so that a long body can be scrolled by keyboard.
  const body = h("pre", { tabindex: 0, dir: "ltr" });

  const actionButton = (text, action, style) =>
    button(text, () => action(session, message.queue, message, onChange), { class: style });
  const redrive = actionButton("Redrive", redriveMessage, "small");
  const remove = actionButton("Delete", deleteMessage, "danger small");

  function update(latest) {
    message = latest;
    setText(id, message.id);
    state.className = `badge ${message.state}`;
    setText(state, message.in_flight ? "in flight" : message.state);
    // A dead letter is free only in the queue where it waits, which would read as "about to run".
    state.hidden = Boolean(message.dead_letter) && message.state === "free";
    dead.hidden = !message.dead_letter;
    blocked.hidden = !message.blocked;

    history.update(historyOf(message));
    attributes.update(Object.entries(message.attributes));
    setText(error, message.error ? `Last error: ${message.error}` : "");
    setText(body, message.body);

    redrive.hidden = !message.dead_letter || !session.may("manage");
    redrive.ariaLabel = `Redrive ${message.id}`;
    remove.hidden = !session.may("consume");
    remove.ariaLabel = `Delete ${message.id}`;
  }

  const about = h("div", { class: "about" }, id, state, dead, blocked);
  const head = h("div", { class: "head" }, about, h("div", { class: "tools" }, redrive, remove));
  return { element: h("li", {}, head, history.element, attributes.element, error, body), update };
}
