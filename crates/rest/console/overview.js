// The first page: the nodes and the queues.

import { createQueue, messageFields } from "./actions.js";
import { nextMarker } from "./api.js";
import { DEPTH, RATES, record, sparkline } from "./chart.js";
import { button, count, duration, field, form, h, input, liveList, notify } from "./ui.js";
import { pager, panel, rate, setText } from "./ui.js";

const PAGE_LIMIT = 20;
const TYPING_PAUSE_MS = 200;
const SKEW_WORTH_SHOWING_MS = 1000;

const linkTo = (queue) => `#/queues/${encodeURIComponent(queue)}`;

export function overview(session, watch) {
  return [
    h("h1", { class: "unseen" }, "Overview"),
    session.may("administer") && clusterPanel(session, watch),
    session.may("read") ? queuesPanel(session, watch) : producerPanel(session, watch),
  ];
}

function clusterPanel(session, watch) {
  const [summary, list] = [h("span", { class: "muted" }), h("ul", { class: "nodes" })];
  const show = liveList(list, (node) => node.id, nodeCard);
  watch(
    () => session.get("admin/cluster"),
    ({ leader, nodes, node_id, term }) => {
      const inTouch = `${nodes.filter((node) => !node.problem).length} of ${nodes.length} in touch`;
      setText(summary, `${leader == null ? "No leader · " : ""}${inTouch} · term ${term} · seen from node ${node_id}`);
      summary.className = leader == null ? "bad" : "muted";
      show(nodes);
    },
  );
  return panel("Cluster", summary, list);
}

function nodeCard(id) {
  const [role, address, warning] = [h("span", {}), h("p", { class: "muted" }), h("p", { class: "problem" })];
  const [lag, applied, release] = [h("dd", {}), h("dd", {}), h("dd", {})];
  const facts = Object.entries({ Lag: lag, Applied: applied, Release: release });
  const element = h(
    "li",
    {},
    h("div", { class: "head" }, h("h3", { class: "state" }, `Node ${id}`), role),
    address,
    h("dl", {}, facts.map(([name, value]) => h("div", {}, h("dt", {}, name), value))),
    warning,
  );
  function update(node) {
    const skew = Math.abs(node.clock_skew_ms);
    const warnings = [
      node.problem && `Out of touch: ${node.problem}.`,
      node.disk_problem ? `Its disk is ${node.disk_problem}.` : node.disk_low && "Its disk is nearly full.",
      skew >= SKEW_WORTH_SHOWING_MS && `Its clock is off by ${duration(skew / 1000)}.`,
    ];
    element.className = node.problem ? "node down" : "node";
    role.className = `badge ${node.role}`;
    setText(role, node.role);
    setText(address, node.address);
    setText(lag, count(node.lag));
    setText(applied, count(node.applied_index));
    setText(release, node.release ?? "–");
    setText(warning, warnings.filter(Boolean).join(" "));
  }
  return { element, update };
}

const COLUMNS = [
  { label: "Free", color: "free", text: ({ stats }) => count(stats.free) },
  { label: "Claimed", color: "claimed", text: ({ stats }) => count(stats.claimed) },
  { label: "Delayed", color: "delayed", text: ({ stats }) => count(stats.delayed) },
  { label: "Depth", spark: DEPTH, keys: ["free", "claimed", "delayed"] },
  { label: "Oldest", text: ({ stats }) => duration(stats.oldest_age) },
  { label: "Posted/s", color: "posted", text: ({ rates }) => rate(rates?.posted) },
  { label: "Deleted/s", color: "deleted", text: ({ rates }) => rate(rates?.deleted) },
  { label: "Rates", spark: RATES, keys: ["posted", "deleted"] },
];

function queueRow(name) {
  const cells = COLUMNS.map(({ label, text, spark, keys }) => {
    const line = spark && sparkline(spark, keys);
    const element = h("td", { "data-label": label, class: spark && "trend" }, line?.element);
    const update = (queue) => {
      if (line) return line.update(queue.samples);
      setText(element, text(queue));
      element.classList.toggle("muted", ["0", "–"].includes(element.textContent));
    };
    return { element, update };
  });
  const heading = h("th", { scope: "row" }, h("a", { href: linkTo(name) }, name));
  const element = h("tr", {}, heading, cells.map((cell) => cell.element));
  return { element, update: (queue) => cells.forEach((cell) => cell.update(queue)) };
}

function queuesPanel(session, watch) {
  let [limit, typingTimer] = [PAGE_LIMIT, 0];
  const filter = input({ type: "search", placeholder: "Filter by name", "aria-label": "Filter by name", input: typed });
  const pages = pager("Pages of queues", () => refresh());
  const headings = COLUMNS.map(({ label, color, spark }) =>
    h("th", { scope: "col", class: spark && "trend" }, h("span", { class: color && `key ${color}` }, label)),
  );
  const [rows, empty] = [h("tbody", {}), h("p", { class: "empty" }, "Loading…")];
  const head = h("thead", {}, h("tr", {}, h("th", { scope: "col" }, "Name"), headings));
  const table = h("table", { class: "queues", hidden: true }, head, rows);
  const show = liveList(rows, (queue) => queue.name, queueRow);

  function typed() {
    pages.reset();
    clearTimeout(typingTimer);
    typingTimer = setTimeout(refresh, TYPING_PAUSE_MS);
  }
  async function load() {
    const [name, marker] = [filter.value.trim(), pages.marker()];
    let page;
    try {
      page = await session.get("v2/queues", { name, marker, limit, with_stats: true });
    } catch (error) {
      if (error.status !== 400 || !limit) throw error;
      // The server's highest limit may be lower than ours.
      limit = null;
      return load();
    }
    const queues = record(session.history, page.queues);
    const next = queues.length < (limit ?? 1) ? null : await nextMarker(session, "v2/queues", { name }, page);
    return { queues, next, reason: marker ? "No more queues." : name ? "No queue matches." : "No queues yet." };
  }
  const refresh = watch(load, ({ queues, next, reason }) => {
    show(queues);
    pages.show(next);
    setText(empty, queues.length ? "" : reason);
    table.hidden = !queues.length;
  });

  const open = (queue) => (location.hash = linkTo(queue));
  const create = session.may("manage") && button("New queue", () => createQueue(session, open), { class: "solid" });
  return panel("Queues", [filter, create], table, empty, pages.element);
}

function producerPanel(session, watch) {
  // There is nothing to read, but a lost connection or a revoked token should still show.
  watch(() => session.get("whoami"), () => {});
  const [queue, { fields, post }] = [input({ required: true }), messageFields(session)];
  const element = panel(
    "Post a message",
    [],
    form(
      [field("Queue", queue, "This token may post, but not list queues or read messages."), ...fields],
      h("button", { class: "solid" }, "Post"),
      async () => notify(await post(queue.value.trim())),
    ),
  );
  element.classList.add("single");
  return element;
}
