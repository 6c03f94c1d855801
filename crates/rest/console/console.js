// Signs in, picks the page, and keeps it up to date.

import { Session } from "./api.js";
import { overview } from "./overview.js";
import { queuePage } from "./queue.js";
import { button, field, form, h, input, panel, setText } from "./ui.js";

const POLL_PAUSE_MS = 2000;
const TOKEN_KEY = "quorate.token";
const PROJECT_KEY = "quorate.project";

const view = document.getElementById("view");
const account = document.getElementById("account");
const connection = document.getElementById("connection");
const problems = document.getElementById("problems");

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
 * Calls `load` and then `show`, over and over, until the page changes. Returns a function that
 * does so at once. Each watcher runs alone, so the nodes stay live while the queues wait for a
 * leader.
 */
function watch(load, show) {
  // `showPage` replaces the map, which is how a watcher learns that its page is gone.
  const pageWatchers = watchers;
  let timer = 0;
  let latestRequest = 0;

  async function refresh() {
    clearTimeout(timer);
    if (pageWatchers !== watchers) return;

    const request = ++latestRequest;
    const isCurrent = () => pageWatchers === watchers && request === latestRequest;
    let failure = null;
    try {
      const loaded = await load();
      if (isCurrent()) show(loaded);
    } catch (error) {
      failure = error;
    }
    if (!isCurrent()) return;

    pageWatchers.set(refresh, failure);
    showHealth();
    timer = setTimeout(() => {
      if (!document.hidden) refresh();
    }, POLL_PAUSE_MS);
  }

  queueMicrotask(refresh);
  return refresh;
}

function showHealth() {
  const errors = [...watchers.values()].filter(Boolean);
  const isLost = errors.some((error) => error.status === 0);
  const messages = new Set(errors.map((error) => error.message));
  const reasons = isLost ? "Connection lost." : [...messages].join(" ");

  let state = "Live";
  if (isLost) state = "Offline";
  else if (errors.length) state = "Error";

  connection.hidden = !watchers.size;
  connection.classList.toggle("down", errors.length > 0);
  setText(connection, state);
  setText(problems, reasons && `${reasons} What is shown may be out of date. Trying again…`);
}

function route() {
  if (!session) return;

  const name = session.may("read") && queueInAddress();
  showPage(name, () => (name ? queuePage(session, watch, name) : overview(session, watch)));
}

function queueInAddress() {
  try {
    const match = location.hash.match(/^#\/queues\/(.+)$/);
    return decodeURIComponent(match?.[1] ?? "");
  } catch {
    return "";
  }
}

const identify = (token) => new Session(token).get("whoami");

function signIn(token, identity) {
  const newSession = new Session(token);
  session = newSession;
  newSession.role = identity.role;
  // A late refusal of an earlier session must not end the current one.
  newSession.onRefused = (error) => {
    if (newSession === session) signOut(error.message);
  };

  const mayPickProject = identity.project == null;
  if (mayPickProject) newSession.project = sessionStorage.getItem(PROJECT_KEY) ?? "";

  const project = mayPickProject
    ? projectField(newSession.project, () => signIn(token, identity))
    : projectLabel(identity.project);
  const role = identity.authentication ? newSession.role : "open node";
  account.replaceChildren(project, h("span", { class: "badge" }, role));
  if (identity.authentication) account.append(button("Sign out", () => signOut()));

  route();
  view.focus({ preventScroll: true });
}

function projectLabel(name) {
  const caption = h("span", { class: "muted" }, "Project ");
  return h("span", { class: "project" }, caption, h("b", {}, name));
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

  async function submit() {
    const token = secret.value.trim();
    const identity = await identify(token);
    sessionStorage.setItem(TOKEN_KEY, token);
    signIn(token, identity);
  }

  const hint = "It is kept in this tab until you sign out or close it.";
  const tokenField = field("Token", secret, hint);
  const signInButton = h("button", { class: "solid" }, "Sign in");
  const fields = form([tokenField], signInButton, submit);
  fields.querySelector(".problem").textContent = reason;

  const card = panel("Sign in", [], fields);
  card.classList.add("single");
  showPage("Sign in", () => [h("h1", { class: "unseen" }, "Quorate"), card]);
  secret.focus();
}

function start() {
  const token = sessionStorage.getItem(TOKEN_KEY);
  showPage("", () => [h("p", { class: "empty" }, "Connecting…")]);

  // A refusal leads to the sign-in form, while `watch` retries any other failure.
  const catchRefusal = (error) =>
    error.status === 401 ? { refusal: error.message } : Promise.reject(error);
  const load = () => identify(token).catch(catchRefusal);

  watch(load, (reply) => {
    if (reply.refusal) signOut(token ? reply.refusal : "");
    else signIn(token, reply);
  });
}

addEventListener("hashchange", () => {
  route();
  view.focus({ preventScroll: true });
  scrollTo(0, 0);
});

document.addEventListener("visibilitychange", () => {
  if (document.hidden) return;
  for (const refresh of watchers.keys()) refresh();
});

start();
