// Signs in, picks the page, and keeps it up to date.

import { Session } from "./api.js";
import { overview } from "./overview.js";
import { queuePage } from "./queue.js";
import { button, field, form, h, input, panel, setText } from "./ui.js";

const POLL_PAUSE_MS = 2000;
const [TOKEN_KEY, PROJECT_KEY] = ["quorate.token", "quorate.project"];
const [view, account, connection, problems] = ["view", "account", "connection", "problems"].map((id) =>
  document.getElementById(id),
);

let session = null;
/** The polls of the page on show, each with its latest error or null. */
let watchers = new Map();

function showPage(title, build) {
  watchers = new Map();
  showHealth();
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  document.title = title ? `${title} · Quorate` : "Quorate";
  view.replaceChildren(...build().filter(Boolean));
}

/**
 * Calls `load` and then `show`, over and over, until the page changes. Returns a function that does so at once.
 * Each watcher runs alone, so the nodes stay live while the queues wait for a leader.
 */
function watch(load, show) {
  const owner = watchers;
  let [timer, latest] = [0, 0];
  async function refresh() {
    clearTimeout(timer);
    if (owner !== watchers) return;
    const turn = ++latest;
    const isCurrent = () => owner === watchers && turn === latest;
    let failure = null;
    try {
      const loaded = await load();
      if (isCurrent()) show(loaded);
    } catch (error) {
      failure = error;
    }
    if (!isCurrent()) return;
    owner.set(refresh, failure);
    showHealth();
    timer = setTimeout(() => document.hidden || refresh(), POLL_PAUSE_MS);
  }
  queueMicrotask(refresh);
  return refresh;
}

function showHealth() {
  const errors = [...watchers.values()].filter(Boolean);
  const isLost = errors.some((error) => error.status === 0);
  const reasons = isLost ? "Connection lost." : [...new Set(errors.map((error) => error.message))].join(" ");
  connection.hidden = !watchers.size;
  connection.classList.toggle("down", errors.length > 0);
  setText(connection, isLost ? "Offline" : errors.length ? "Error" : "Live");
  setText(problems, reasons && `${reasons} What is shown may be out of date. Trying again…`);
}

function route() {
  if (!session) return;
  const name = session.may("read") && queueInAddress();
  showPage(name, () => (name ? queuePage(session, watch, name) : overview(session, watch)));
}

function queueInAddress() {
  try {
    return decodeURIComponent(location.hash.match(/^#\/queues\/(.+)$/)?.[1] ?? "");
  } catch {
    return "";
  }
}

const identify = (token) => new Session(token).get("whoami");

function enter(token, identity) {
  const own = (session = new Session(token));
  own.role = identity.role;
  own.onRefused = (error) => own === session && signOut(error.message);
  const mayPickProject = identity.project == null;
  if (mayPickProject) own.project = sessionStorage.getItem(PROJECT_KEY) ?? "";
  const project = mayPickProject
    ? projectField(own.project, () => enter(token, identity))
    : h("span", { class: "project" }, h("span", { class: "muted" }, "Project "), h("b", {}, identity.project));
  account.replaceChildren(project, h("span", { class: "badge" }, identity.authentication ? own.role : "open node"));
  if (identity.authentication) account.append(button("Sign out", () => signOut()));
  route();
  view.focus({ preventScroll: true });
}

function projectField(value, onChange) {
  const project = input({ value, placeholder: "default" });
  function submit(event) {
    event.preventDefault();
    sessionStorage.setItem(PROJECT_KEY, project.value.trim());
    onChange();
  }
  return h("form", { submit }, h("label", {}, "Project", project), h("button", {}, "Switch"));
}

function signOut(reason = "") {
  session = null;
  sessionStorage.removeItem(TOKEN_KEY);
  sessionStorage.removeItem(PROJECT_KEY);
  account.replaceChildren();
  const secret = input({ type: "password", required: true });
  const hint = "It is kept in this tab until you sign out or close it.";
  const fields = form([field("Token", secret, hint)], h("button", { class: "solid" }, "Sign in"), async () => {
    const token = secret.value.trim();
    const identity = await identify(token);
    sessionStorage.setItem(TOKEN_KEY, token);
    enter(token, identity);
  });
  fields.querySelector(".problem").textContent = reason;
  const card = panel("Sign in", [], fields);
  card.classList.add("single");
  showPage("Sign in", () => [h("h1", { class: "unseen" }, "Quorate"), card]);
  secret.focus();
}

function start() {
  const token = sessionStorage.getItem(TOKEN_KEY);
  showPage("", () => [h("p", { class: "empty" }, "Connecting…")]);
  const refused = (error) => (error.status === 401 ? { refusal: error.message } : Promise.reject(error));
  watch(
    () => identify(token).catch(refused),
    (reply) => (reply.refusal ? signOut(token ? reply.refusal : "") : enter(token, reply)),
  );
}

addEventListener("hashchange", () => {
  route();
  view.focus({ preventScroll: true });
  scrollTo(0, 0);
});
document.addEventListener("visibilitychange", () => {
  if (!document.hidden) for (const refresh of watchers.keys()) refresh();
});
start();
