// The cluster's nodes, as the node that answers sees them.

import { count, duration } from "./format.js";
import { liveList } from "./lists.js";
import { h, panel, setText } from "./ui.js";
import { watch } from "./watch.js";

const SKEW_WORTH_SHOWING_MS = 1000;

export function clusterPanel(session) {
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
