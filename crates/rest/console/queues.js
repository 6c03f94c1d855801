// The table of a project's queues. The server sorts, filters and pages it.

import { nextMarker } from "./api.js";
import { DEPTH, RATES, record, sparkline } from "./chart.js";
import { count, duration, plural, rate, size } from "./format.js";
import { filterField, liveTable, pager } from "./lists.js";
import { createQueue } from "./settings.js";
import { button, h, panel, setText } from "./ui.js";
import { watch } from "./watch.js";

const PAGE_LIMIT = 25;
const SCAN_PAUSE_MS_PER_QUEUE = 0.1;
const SCAN_PAUSE_MAX_MS = 15_000;

/** Sorting, filtering and totals read every queue, so a large project is asked less often. */
export const scanPauseMs = (page) =>
  Math.min(page.count * SCAN_PAUSE_MS_PER_QUEUE, SCAN_PAUSE_MAX_MS);

function figure(label, key, format, color) {
  return { label, sort: key, color, style: "number", text: ({ stats }) => format(stats[key]) };
}

function perSecond(label, key) {
  return { label, color: key, style: "number", text: ({ rates }) => rate(rates?.[key]) };
}

function trend(label, kind, keys) {
  function cell() {
    const { element, update } = sparkline(kind, keys);
    return { element, update: (queue) => update(queue.samples) };
  }

  return { label, style: "trend", cell };
}

const FIGURES = [
  figure("Free", "free", count, "free"),
  figure("Claimed", "claimed", count, "claimed"),
  figure("Delayed", "delayed", count, "delayed"),
  figure("Total", "total", count),
  trend("Depth", DEPTH, ["free", "claimed", "delayed"]),
  figure("Size", "bytes", size),
  figure("Oldest", "oldest_age", duration),
  figure("Dead-lettered", "dead_lettered", count),
  perSecond("Posted/s", "posted"),
  perSecond("Deleted/s", "deleted"),
  trend("Rates", RATES, ["posted", "deleted"]),
];

/** Without `onSort`, its headings are plain. */
export function queueTable(session, onSort) {
  const cell = (name) => ({ element: h("a", { href: session.queueLink(name) }, name) });
  const columns = [{ label: "Name", sort: "name", cell }, ...FIGURES];
  return liveTable({ name: "queues", columns, keyOf: (queue) => queue.name, onSort });
}

export function queuesPage(session, address) {
  const isKnownSort = FIGURES.some((column) => column.sort === address.get("sort"));
  let sort = isKnownSort ? address.get("sort") : "name";
  let isDescending = address.get("order") === "desc";

  const filter = filterField("Filter by name", address.get("name"), onViewChanged);
  const pages = pager("Pages of queues", () => refresh());
  const table = queueTable(session, onSort);
  const summary = h("span", { class: "muted", id: "queue-count" });

  const view = () => ({
    name: filter.value.trim(),
    sort: sort !== "name" && sort,
    order: isDescending && "desc",
  });

  function onSort(key) {
    // Figures start with the largest.
    isDescending = key === sort ? !isDescending : key !== "name";
    sort = key;
    onViewChanged();
  }

  function onViewChanged() {
    // So that a reload, a bookmark and the way back from a queue all give this view.
    history.replaceState(null, "", session.link("queues", view()));
    pages.reset();
    refresh();
  }

  async function load() {
    const query = { ...view(), marker: pages.marker(), limit: PAGE_LIMIT };
    const page = await session.get("v2/overview", { ...query, with_totals: Boolean(query.name) });
    return { ...page, query };
  }

  function show(page) {
    let emptyText = "No queues yet.";
    if (page.query.marker) emptyText = "No more queues.";
    else if (page.query.name) emptyText = "No queue matches.";

    table.show(record(session.history, page.queues), emptyText);
    table.showOrder(sort, isDescending);
    pages.show(nextMarker(page));

    const matching = page.totals ? `${count(page.totals.queues)} of ` : "";
    setText(summary, matching + plural(page.count, "queue"));
  }

  const pauseMs = (page) => (Object.values(view()).some(Boolean) ? scanPauseMs(page) : 0);
  const refresh = watch(load, show, pauseMs);

  const open = (queue) => (location.hash = session.queueLink(queue));
  const askForQueue = () => createQueue(session, open);
  const create = session.may("manage") && button("New queue", askForQueue, { class: "solid" });
  return [
    h("h1", { class: "unseen" }, "Queues"),
    panel("Queues", [summary, filter, create], table.element, pages.element),
  ];
}
