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
  const summary = h("span", { class: "muted" });
  const list = h("ul", { class: "nodes" });
  const showNodes = liveList(list, (node) => node.id, nodeCard);

  function show({ leader, nodes, node_id, term }) {
    const reachable = nodes.filter((node) => !node.problem);
    const inTouch = `${reachable.length} of ${nodes.length} in touch`;
    const noLeader = leader == null ? "No leader · " : "";
    setText(summary, `${noLeader}${inTouch} · term ${term} · seen from node ${node_id}`);
    summary.className = leader == null ? "bad" : "muted";

    showNodes(nodes);
  }

  watch(() => session.get("admin/cluster"), show);
  return panel("Cluster", summary, list);
}

function nodeCard(id) {
  const role = h("span", {});
  const address = h("p", { class: "muted" });
  const warning = h("p", { class: "problem" });
  const lag = h("dd", {});
  const applied = h("dd", {});
  const release = h("dd", {});

  const head = h("div", { class: "head" }, h("h3", { class: "state" }, `Node ${id}`), role);
  const facts = Object.entries({ Lag: lag, Applied: applied, Release: release });
  const factItems = facts.map(([name, value]) => h("div", {}, h("dt", {}, name), value));
  const element = h("li", {}, head, address, h("dl", {}, factItems), warning);

  function update(node) {
    const skew = Math.abs(node.clock_skew_ms);
    const diskWarning = node.disk_problem
      ? `Its disk is ${node.disk_problem}.`
      : node.disk_low && "Its disk is nearly full.";
    const warnings = [
      node.problem && `Out of touch: ${node.problem}.`,
      diskWarning,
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

function queueCell({ label, text, spark, keys }) {
  const line = spark && sparkline(spark, keys);
  const element = h("td", { "data-label": label, class: spark && "trend" }, line?.element);

  function update(queue) {
    if (line) return line.update(queue.samples);

    setText(element, text(queue));
    element.classList.toggle("muted", ["0", "–"].includes(element.textContent));
  }

  return { element, update };
}

function queueRow(name) {
  const cells = COLUMNS.map(queueCell);
  const cellElements = cells.map((cell) => cell.element);
  const heading = h("th", { scope: "row" }, h("a", { href: linkTo(name) }, name));
  const element = h("tr", {}, heading, cellElements);

  return { element, update: (queue) => cells.forEach((cell) => cell.update(queue)) };
}

function columnHeading({ label, color, spark }) {
  const caption = h("span", { class: color && `key ${color}` }, label);
  return h("th", { scope: "col", class: spark && "trend" }, caption);
}

function queuesPanel(session, watch) {
  let limit = PAGE_LIMIT;
  let typingTimer = 0;

  const filter = input({
    type: "search",
    placeholder: "Filter by name",
    "aria-label": "Filter by name",
    input: onFilterInput,
  });
  const pages = pager("Pages of queues", () => refresh());

  const headings = COLUMNS.map(columnHeading);
  const rows = h("tbody", {});
  const empty = h("p", { class: "empty" }, "Loading…");
  const head = h("thead", {}, h("tr", {}, h("th", { scope: "col" }, "Name"), headings));
  const table = h("table", { class: "queues", hidden: true }, head, rows);
  const show = liveList(rows, (queue) => queue.name, queueRow);

  function onFilterInput() {
    pages.reset();
    clearTimeout(typingTimer);
    typingTimer = setTimeout(refresh, TYPING_PAUSE_MS);
  }

  async function load() {
    const name = filter.value.trim();
    const marker = pages.marker();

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
    const isShortPage = queues.length < (limit ?? 1);
    const next = isShortPage ? null : await nextMarker(session, "v2/queues", { name }, page);

    let emptyText = "No queues yet.";
    if (marker) emptyText = "No more queues.";
    else if (name) emptyText = "No queue matches.";

    return { queues, next, emptyText };
  }

  const refresh = watch(load, ({ queues, next, emptyText }) => {
    show(queues);
    pages.show(next);
    setText(empty, queues.length ? "" : emptyText);
    table.hidden = !queues.length;
  });

  const open = (queue) => (location.hash = linkTo(queue));
  const askForQueue = () => createQueue(session, open);
  const create = session.may("manage") && button("New queue", askForQueue, { class: "solid" });
  return panel("Queues", [filter, create], table, empty, pages.element);
}

function producerPanel(session, watch) {
  // There is nothing to read, but a lost connection or a revoked token should still show.
  watch(() => session.get("whoami"), () => {});

  const queue = input({ required: true });
  const { fields, post } = messageFields(session);
  const hint = "This token may post, but not list queues or read messages.";
  const queueField = field("Queue", queue, hint);
  const postButton = h("button", { class: "solid" }, "Post");
  const submit = async () => notify(await post(queue.value.trim()));

  const element = panel("Post a message", [], form([queueField, ...fields], postButton, submit));
  element.classList.add("single");
  return element;
}
