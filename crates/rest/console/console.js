// The console's entry: it signs in, and shows the page that the address names.
//
// A page is a function that gives its elements: overview.js, queues.js, queue.js, projects.js and
// tokens.js. It asks the server through a Session (api.js), and stays up to date through watch.js.
// It is built from ui.js, forms.js and lists.js, none of which ever parses markup.

import { Session } from "./api.js";
import { field, form, input } from "./forms.js";
import { overviewPage } from "./overview.js";
import { producerPage } from "./post.js";
import { projectPicker, projectsPage } from "./projects.js";
import { queuePage } from "./queue.js";
import { queuesPage } from "./queues.js";
import { tokensPage } from "./tokens.js";
import { button, h, panel } from "./ui.js";
import { stopWatching, watch } from "./watch.js";

const TOKEN_KEY = "quorate.token";

/** Each is for those who have any of its `permissions`. */
const SECTIONS = [
  { path: "", title: "Overview", page: overviewPage, permissions: ["read", "monitor"] },
  { path: "queues", title: "Queues", page: queuesPage, permissions: ["read"] },
  { path: "projects", title: "Projects", page: projectsPage, permissions: ["administer"] },
  { path: "tokens", title: "Tokens", page: tokensPage, permissions: ["administer"] },
];
const PRODUCER_SECTION = { path: "post", title: "Post", page: producerPage };

const view = document.getElementById("view");
const sectionLinks = document.getElementById("sections");
const account = document.getElementById("account");

/** The token and its identity, while someone is signed in. */
let user = null;
let session = null;

function showPage(title, build) {
  stopWatching();
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();

  document.title = title ? `${title} · Quorate` : "Quorate";
  view.replaceChildren(...build().filter(Boolean));
  view.focus({ preventScroll: true });
}

/** An address is `#/SECTION/ITEM?QUERY`. */
function readAddress() {
  const [, path, item, search] = location.hash.match(/^#?\/?([^/?]*)\/?([^?]*)\??(.*)$/);
  const query = new URLSearchParams(search);
  try {
    return { path, item: decodeURIComponent(item), query };
  } catch {
    return { path, item, query };
  }
}

function route() {
  if (!user) return;

  const { path, item, query } = readAddress();
  enterProject(query.get("project"));

  const may = (permission) => session.may(permission);
  const sections = SECTIONS.filter(({ permissions }) => permissions.some(may));
  if (may("produce") && !may("read")) sections.push(PRODUCER_SECTION);
  const section = sections.find((offered) => offered.path === path) ?? sections[0];
  sectionLinks.replaceChildren(...sections.map((one) => sectionLink(one, one === section)));

  if (!session.isInOwnProject && !session.may("administer")) showPage("", wrongProject);
  else if (section.path === "queues" && item) showPage(item, () => queuePage(session, item));
  else showPage(section.title, () => section.page(session, query));
}

function sectionLink({ path, title }, isCurrent) {
  const project = session.may("administer") ? session.project : session.ownProject;
  const href = session.link(path, { project });
  return h("a", { href, "aria-current": isCurrent && "page" }, title);
}

/** A link into another project must not show this one's queue of the same name. */
function wrongProject() {
  const asked = `This address is in the project "${session.project}"`;
  const text = `${asked}, but your token is for "${session.ownProject}".`;
  return [h("p", { class: "panel empty" }, text)];
}

function enterProject(project) {
  const next = new Session(user.token, user.identity, project);
  if (next.project === session?.project) return;

  session = next;
  // A late refusal of an earlier session must not end the current one.
  next.onRefused = (error) => {
    if (next === session) signOut(error.message);
  };
  showAccount();
}

function showAccount() {
  const role = session.isOpen ? "open node" : session.roles.join(", ");
  const parts = [
    projectControl(),
    h("span", { class: "badge" }, role),
    !session.isOpen && button("Sign out", () => signOut()),
  ];
  account.replaceChildren(...parts.filter(Boolean));
}

function projectControl() {
  if (session.may("administer")) return projectPicker(session);
  if (!session.may("read") && !session.may("produce")) return null;

  const caption = h("span", { class: "muted" }, "Project ");
  return h("span", { class: "project" }, caption, h("b", {}, session.ownProject));
}

const identify = (token) => new Session(token).get("whoami");

function signIn(token, identity) {
  user = { token, identity };
  route();
}

function signOut(reason = "") {
  user = null;
  session = null;
  sessionStorage.removeItem(TOKEN_KEY);
  sectionLinks.replaceChildren();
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
  scrollTo(0, 0);
});

addEventListener("keydown", (event) => {
  const filter = view.querySelector("input[type=search]");
  const isTyping = event.target.closest("input, textarea, select, dialog");
  if (event.key !== "/" || event.ctrlKey || event.metaKey || isTyping || !filter) return;

  event.preventDefault();
  filter.select();
  filter.focus();
});

start();
