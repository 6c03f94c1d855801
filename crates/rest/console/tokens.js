// For an admin: the tokens of all projects, and their keys for SQS.

import { count, localTime, plural } from "./format.js";
import { ask, field, fieldRow, input, openDialog, select, wholeInput } from "./forms.js";
import { filterField, liveTable, pager } from "./lists.js";
import { button, h, panel, paragraph, setText, strong } from "./ui.js";
import { watch, watchConnection } from "./watch.js";

const PAGE_LIMIT = 50;
const DAY_S = 86_400;
const ROLES = {
  read: "read: look at queues and messages",
  produce: "produce: post",
  consume: "consume: look, claim and delete",
  full: "full: everything in its project",
  monitor: "monitor: metrics and the cluster's status",
  admin: "admin: everything, in every project",
};

const accessKeyId = (token) => (token.sqs ? `QKEY${token.id.toUpperCase()}` : "");

function secretField(label, secret) {
  const control = input({ value: secret, readonly: true, focus: () => control.select() });

  function copy() {
    control.focus();
    // navigator.clipboard is missing over plain HTTP.
    setText(copier, document.execCommand("copy") ? "Copied" : "Not copied");
    copier.focus();
  }

  const copier = button("Copy", copy, { "aria-label": `Copy: ${label}` });
  return h("div", { class: "secret" }, field(label, control), copier);
}

function showSecrets(made) {
  const content = h(
    "div",
    { class: "form" },
    paragraph("Copy what you need now. ", strong("It is not shown again.")),
    secretField("Token", made.token),
    made.sqs && secretField("Access key id", made.access_key_id),
    made.sqs && secretField("Secret access key", made.secret_access_key),
    h("div", { class: "buttons" }, button("Done", () => dialog.close(), { class: "solid" })),
  );
  const dialog = openDialog("Your new token", content, { isWide: true });
}

function createToken(session, done) {
  const project = input({ value: session.project, required: true });
  const role = select(ROLES);
  const description = input();
  const days = wholeInput({ min: 1 });
  const hasKeys = input({ type: "checkbox" });

  async function action(dialog) {
    const body = JSON.stringify({
      project: project.value.trim(),
      role: role.value,
      description: description.value,
      ttl: days.value ? days.valueAsNumber * DAY_S : undefined,
      sqs: hasKeys.checked,
    });
    const made = JSON.parse(await session.send("POST", "admin/tokens", { body }).finally(done));

    // First, so that the next dialog gives the focus back to the page.
    dialog.close();
    showSecrets(made);
    return `Made the token ${made.id}.`;
  }

  const content = [
    fieldRow(field("Project", project), field("Role", role)),
    fieldRow(
      field("Description", description, "Who or what will use it."),
      field("Expires in", days, "In days. Empty for never."),
    ),
    field("With keys for SQS", hasKeys),
  ];
  ask({ title: "New token", content, verb: "Create", isWide: true, action });
}

/** The notice of a cascade, from its reply. It throws unless the cascade reached everything. */
function cascadeOutcome(headers) {
  const reach = headers.get("X-Cascade");
  if (reach !== "complete") {
    const cause = reach ? "it dates from before the upgrade" : "this node needs an upgrade";
    throw new Error(`The token is revoked, but what it made may still work: ${cause}.`);
  }

  const tokens = plural(Number(headers.get("X-Revoked-Tokens")), "token");
  return `Revoked ${tokens}, with any pre-signed URLs.`;
}

/** `tokens` are all that there are. */
function revokeToken(session, tokens, id, done) {
  const find = (wanted) => tokens.find((token) => token.id === wanted);
  const own = tokens.find((token) => session.token?.includes(token.id));
  const descendsFromIt = (token) =>
    Boolean(token?.made_by) && (token.made_by === id || descendsFromIt(find(token.made_by)));

  const token = find(id);
  const warning = paragraph(
    "The token ",
    strong(id),
    token.description && ` (${token.description})`,
    token.sqs ? " and its keys for SQS will stop working." : " will stop working.",
    token === own && strong(" You are signed in with it."),
    " This cannot be undone.",
  );

  const cascade = input({ type: "checkbox" });
  const label = "Also end the tokens and pre-signed URLs that it made";
  const ownWarning = descendsFromIt(own) ? " That includes the one you are signed in with." : "";
  const content = [warning, field(label, cascade, `Choose this if it has leaked.${ownWarning}`)];

  async function action() {
    const query = { cascade: cascade.checked };
    const reply = await session.exchange("DELETE", `admin/tokens/${id}`, { query }).finally(done);
    return query.cascade ? cascadeOutcome(reply.headers) : `Revoked the token ${id}.`;
  }

  ask({ title: "Revoke this token?", content, verb: "Revoke", isDestructive: true, action });
}

function idCell(id) {
  const maker = h("small", {});
  const update = (token) => setText(maker, token.made_by ? `made by ${token.made_by}` : "");
  return { element: h("div", {}, h("div", {}, h("code", {}, id)), maker), update };
}

export function tokensPage(session) {
  // The server gives all at once, so they are filtered and paged here. A marker is an offset.
  let tokens = [];

  function revocationCell(id) {
    const confirm = () => revokeToken(session, tokens, id, refresh);
    const attributes = { class: "danger small", "aria-label": `Revoke ${id}` };
    return { element: button("Revoke", confirm, attributes) };
  }

  const columns = [
    { label: "Id", cell: idCell },
    { label: "Project", style: "prose", text: (token) => token.project },
    { label: "Role", text: (token) => token.role },
    { label: "Description", style: "prose", text: (token) => token.description || "–" },
    { label: "Key for SQS", style: "code", text: (token) => accessKeyId(token) || "–" },
    { label: "Created", text: (token) => localTime(token.created) },
    { label: "Expires", text: (token) => (token.expires ? localTime(token.expires) : "never") },
    { label: "", style: "number", cell: revocationCell },
  ];
  const table = liveTable({ name: "tokens", columns, keyOf: (token) => token.id });
  const pages = pager("Pages of tokens", show);
  const summary = h("span", { class: "muted", id: "token-count" });
  const filter = filterField("Filter", "", () => {
    pages.reset();
    show();
  });

  function show() {
    const wanted = filter.value.trim().toLowerCase();
    const textsOf = (token) =>
      [token.id, token.made_by ?? "", token.project, token.role, token.description, accessKeyId(token)];
    const matches = (token) => textsOf(token).some((text) => text.toLowerCase().includes(wanted));
    const matching = tokens.filter(matches);

    let emptyText = "No tokens yet.";
    if (pages.marker()) emptyText = "No more tokens.";
    else if (wanted) emptyText = "No token matches.";

    const start = Number(pages.marker());
    const end = start + PAGE_LIMIT;
    table.show(matching.slice(start, end), emptyText);
    pages.show(end < matching.length ? end : null);

    const ofAll = wanted && `${count(matching.length)} of `;
    setText(summary, ofAll + plural(tokens.length, "token"));
  }

  function onLoaded(listing) {
    tokens = listing.tokens.toReversed();
    show();
  }

  // Not polled, which would fill the log with admin actions.
  const refresh = watch(() => session.get("admin/tokens"), onLoaded, () => Infinity);
  watchConnection(session);

  const create = button("New token", () => createToken(session, refresh), { class: "solid" });
  const tools = [summary, filter, button("Refresh", refresh), create];
  const openWarning = "This node asks for no token: whoever reaches it may do everything.";
  return [
    h("h1", { class: "unseen" }, "Tokens"),
    session.isOpen && h("p", { class: "problem" }, openWarning),
    panel("Tokens", tools, table.element, pages.element),
  ];
}
