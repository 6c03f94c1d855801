// The first page: the nodes, and the project's totals and deepest queues.

import { charts, record } from "./chart.js";
import { count, size } from "./format.js";
import { clusterPanel } from "./nodes.js";
import { queueTable, scanPauseMs } from "./queues.js";
import { facts, h, panel } from "./ui.js";
import { watch } from "./watch.js";

const DEEPEST_COUNT = 5;
/** The name under which the totals' history is kept. No queue has it. */
const ALL_QUEUES = "";

export function overviewPage(session) {
  return [
    h("h1", { class: "unseen" }, "Overview"),
    session.may("monitor") && clusterPanel(session),
    ...(session.may("read") ? projectPanels(session) : []),
  ];
}

function projectPanels(session) {
  const figures = facts({ class: "panel figures" });
  const history = charts();
  const deepest = queueTable(session);

  function show({ queues, totals }) {
    const [all] = record(session.history, [{ name: ALL_QUEUES, stats: totals }]);
    figures.update([
      ["Queues", count(totals.queues)],
      ["Messages", count(totals.total)],
      ["Size", size(totals.bytes)],
      ["Posted in all", count(totals.posted)],
      ["Deleted in all", count(totals.deleted)],
      ["Expired", count(totals.expired)],
      ["Dead-lettered", count(totals.dead_lettered)],
    ]);
    history.update(all.samples);
    deepest.show(record(session.history, queues), "No queues yet.");
  }

  const query = { sort: "total", order: "desc", limit: DEEPEST_COUNT, with_totals: true };
  watch(() => session.get("v2/overview", query), show, scanPauseMs);

  const toAll = h("a", { href: session.link("queues") }, "All queues →");
  return [figures.element, history.element, panel("Deepest queues", toAll, deepest.element)];
}
