// For an admin: the list of projects, and the way into another.

import { nextMarker } from "./api.js";
import { count, size } from "./format.js";
import { input } from "./forms.js";
import { liveTable, pager } from "./lists.js";
import { button, h, panel } from "./ui.js";
import { watch, watchConnection } from "./watch.js";

const PAGE_LIMIT = 50;

/** Any id can be typed, since a project that stores nothing is not listed. */
export function projectPicker(session) {
  const suggestions = h("datalist", { id: "project-ids" });
  const project = input({ value: session.project, list: suggestions.id, focus: suggest });

  async function suggest() {
    project.select();
    // The field works without suggestions, and the page says if the server is away.
    const page = await session.get("admin/projects").catch(() => ({ projects: [] }));
    suggestions.replaceChildren(...page.projects.map(({ id }) => h("option", { value: id })));
  }

  function submit(event) {
    event.preventDefault();
    location.hash = session.link("queues", { project: project.value.trim() });
  }

  const label = h("label", {}, "Project", project);
  return h("form", { submit }, label, suggestions, h("button", {}, "Switch"));
}

export function projectsPage(session) {
  const link = (id) => h("a", { href: session.link("queues", { project: id }) }, id);
  const columns = [
    { label: "Project", cell: (id) => ({ element: link(id) }) },
    { label: "Queues", style: "number", text: (project) => count(project.queues) },
    { label: "Bodies", style: "number", text: (project) => size(project.bytes) },
    { label: "Towards its quota", style: "number", text: (project) => size(project.stored_bytes) },
  ];
  const table = liveTable({ name: "projects", columns, keyOf: ({ id }) => id });
  const pages = pager("Pages of projects", () => refresh());

  function show(page) {
    table.show(page.projects, "No project has a queue yet.");
    pages.show(nextMarker(page));
  }

  // Not polled, which would fill the log with admin actions.
  const load = () => session.get("admin/projects", { limit: PAGE_LIMIT, marker: pages.marker() });
  const refresh = watch(load, show, () => Infinity);
  watchConnection(session);

  return [
    h("h1", { class: "unseen" }, "Projects"),
    panel("Projects", button("Refresh", refresh), table.element, pages.element),
  ];
}
