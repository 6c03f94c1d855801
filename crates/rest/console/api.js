// Requests, and who makes them.

const ROOT = new URL("..", import.meta.url);
const READ_TIME_MAX_MS = 20_000;
const WRITE_TIME_MAX_MS = 90_000;
const MAY_HAVE_HAPPENED = " The change may still have been made, so check before you repeat it.";

// crypto.randomUUID is missing over plain HTTP.
const CLIENT_ID_BYTES = crypto.getRandomValues(new Uint8Array(16));
const asHex = (byte) => byte.toString(16).padStart(2, "0");
const CLIENT_ID = Array.from(CLIENT_ID_BYTES, asHex).join("");

const ROLES_BY_PERMISSION = {
  read: ["admin", "full", "consume", "read"],
  produce: ["admin", "full", "produce"],
  consume: ["admin", "full", "consume"],
  manage: ["admin", "full"],
  monitor: ["admin", "monitor"],
  administer: ["admin"],
};

/** `status` is 0 if there was no answer. */
export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * One token and one project. A change of either makes a new session, so that late replies cannot
 * mix the two.
 */
export class Session {
  history = new Map();
  onRefused = () => {};

  /** `identity` is the reply of `whoami`. Without a `project`, it is the token's own. */
  constructor(token, identity = {}, project = "") {
    this.token = token;
    this.isOpen = !identity.authentication;
    this.roles = identity.roles ?? [identity.role];
    this.ownProject = identity.project ?? "default";
    this.project = project || this.ownProject;
  }

  may(permission) {
    return ROLES_BY_PERMISSION[permission].some((role) => this.roles.includes(role));
  }

  get isInOwnProject() {
    return this.project === this.ownProject;
  }

  /** The address of one of the console's pages, in this project unless `query` names another. */
  link(path, query = {}) {
    const { project = this.project, ...rest } = query;
    const search = searchOf({ project: project !== this.ownProject && project, ...rest });
    return `#/${path}${search && "?"}${search}`;
  }

  queueLink(name) {
    return this.link(`queues/${encodeURIComponent(name)}`);
  }

  async get(path, query) {
    return JSON.parse(await this.send("GET", path, { query }));
  }

  /** `options.body` is JSON text, and so is the result. */
  async send(method, path, options) {
    return (await this.exchange(method, path, options)).text;
  }

  /** The same, but it gives the reply's `status` and `headers` beside its `text`. */
  async exchange(method, path, { query = {}, body, type = "application/json" } = {}) {
    const isElsewhere = path.startsWith("v2/") && !this.isInOwnProject;
    const prefix = isElsewhere ? `admin/projects/${segment("project", this.project)}/` : "";
    const url = new URL(prefix + path, ROOT);
    url.search = searchOf(query);

    const headers = new Headers({ Accept: "application/json", "Client-ID": CLIENT_ID });
    if (this.token) headers.set("X-Auth-Token", asBytes(this.token));
    if (body) headers.set("Content-Type", type);

    const isRead = method === "GET";
    const signal = AbortSignal.timeout(isRead ? READ_TIME_MAX_MS : WRITE_TIME_MAX_MS);
    let response;
    let text;
    try {
      // A redirect would carry the token along.
      response = await fetch(url, {
        method,
        headers,
        body,
        signal,
        cache: "no-store",
        redirect: "error",
      });
      text = await response.text();
    } catch {
      throw new ApiError(0, `The server does not answer.${isRead ? "" : MAY_HAVE_HAPPENED}`);
    }
    if (response.ok) return { status: response.status, headers: response.headers, text };

    const error = new ApiError(response.status, explain(response.status, text, isRead));
    if (response.status === 401) this.onRefused(error);
    throw error;
  }
}

function explain(status, text, isRead) {
  try {
    const { title, description, may_have_happened } = JSON.parse(text);
    if (title) return `${title}: ${description}.${may_have_happened ? MAY_HAVE_HAPPENED : ""}`;
  } catch {
    // A load balancer's errors are not JSON.
  }

  const isOutcomeUnknown = status >= 500 && !isRead;
  return `The server answered with status ${status}.${isOutcomeUnknown ? MAY_HAVE_HAPPENED : ""}`;
}

/** A header holds bytes, and fetch refuses characters above U+00FF. */
function asBytes(text) {
  return String.fromCharCode(...new TextEncoder().encode(text));
}

/** A query string, without the parameters that are empty or false. */
function searchOf(query) {
  return String(new URLSearchParams(Object.entries(query).filter(([, value]) => value)));
}

function segment(noun, name) {
  // The browser would resolve these, and the request would reach something else.
  if (name === "." || name === "..") {
    throw new Error(`A browser cannot address a ${noun} named "${name}".`);
  }
  return encodeURIComponent(name);
}

export const queuePath = (name) => `v2/queues/${segment("queue", name)}`;

/** The marker in a page's link to the next, or null. */
export function nextMarker(page) {
  const href = page.links.find((link) => link.rel === "next")?.href;
  return href ? new URL(href, ROOT).searchParams.get("marker") : null;
}
