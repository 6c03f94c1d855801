// A queue's subscriptions, and how their deliveries fare.

import { nextMarker, queuePath } from "./api.js";
import { count, duration, localTime } from "./format.js";
import { ask, confirmDeletion, field, input, wholeInput, wholeText } from "./forms.js";
import * as json from "./json.js";
import { liveTable, pager } from "./lists.js";
import { button, h, panel, setText, strong } from "./ui.js";
import { watch } from "./watch.js";

const pathOf = (queue) => `${queuePath(queue)}/subscriptions`;

function lastErrorCell() {
  const time = h("small", {});
  const text = h("div", {});

  function update({ status: { last_error: error, last_success: success } }) {
    // An error that a delivery has followed is over.
    const isFailing = error && !(success && new Date(success) > new Date(error.time));
    text.className = isFailing ? "bad" : "muted";
    setText(text, error?.text ?? "–");
    setText(time, error ? localTime(error.time) : "");
  }

  return { element: h("div", {}, text, time), update };
}

function subscribe(session, queue, done) {
  const subscriber = input({ required: true, placeholder: "https://example.com/hook" });
  const ttl = wholeInput();

  async function action() {
    const address = JSON.stringify(subscriber.value.trim());
    const body = json.object([["subscriber", address], ["ttl", wholeText(ttl)]]);
    await session.send("POST", pathOf(queue), { body });
    done();
    return `Subscribed to ${queue}.`;
  }

  const content = [
    field("Subscriber", subscriber, "A URL, or mailto: and an address."),
    field("Time to live", ttl, "In seconds. Empty for the default, which is an hour."),
  ];
  ask({ title: `Subscribe to ${queue}`, content, verb: "Subscribe", action });
}

function unsubscribe(session, queue, { id, subscriber }, done) {
  confirmDeletion({
    title: "End this subscription?",
    verb: "Unsubscribe",
    warning: [strong(subscriber), " will get no more messages, and its backlog is dropped."],
    request: () => session.send("DELETE", `${pathOf(queue)}/${id}`),
    outcome: "Ended the subscription.",
    done,
  });
}

export function subscriptionsPanel(session, queue) {
  function removalCell() {
    let subscription = null;
    const confirm = () => unsubscribe(session, queue, subscription, refresh);
    const element = button("Unsubscribe", confirm, { class: "danger small" });
    return { element, update: (latest) => (subscription = latest) };
  }

  const lastSuccess = ({ status }) =>
    status.last_success ? localTime(status.last_success) : "never";
  const columns = [
    { label: "Subscriber", text: ({ subscriber }) => subscriber },
    { label: "Backlog", style: "number", text: ({ status }) => count(status.backlog) },
    { label: "Last success", text: lastSuccess },
    { label: "Last error", style: "prose", cell: lastErrorCell },
    { label: "Ends in", style: "number", text: ({ ttl, age }) => duration(ttl - age) },
    { label: "", style: "number", cell: removalCell },
  ];
  const table = liveTable({ name: "subscriptions", columns, keyOf: ({ id }) => id });
  const pages = pager("Pages of subscriptions", () => refresh());

  async function load() {
    const page = await session.get(pathOf(queue), { status: true, marker: pages.marker() });
    if (page.subscriptions.some(({ status }) => !status)) {
      throw new Error("This node's release does not give the status of subscriptions.");
    }

    // Even the last page has a link, so this looks ahead.
    const marker = nextMarker(page);
    const ahead = marker && (await session.get(pathOf(queue), { marker, limit: 1 }));
    return { ...page, next: ahead?.subscriptions.length ? marker : null };
  }

  const refresh = watch(load, ({ subscriptions, next }) => {
    table.show(subscriptions, pages.marker() ? "No more subscriptions." : "No subscriptions.");
    pages.show(next);
  });

  const add = button("Subscribe", () => subscribe(session, queue, refresh));
  const element = panel("Subscriptions", add, table.element, pages.element);
  element.classList.add("brief");
  return element;
}
