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
  role = null;
  project = "";
  history = new Map();
  onRefused = () => {};

  constructor(token) {
    this.token = token;
  }

  may(permission) {
    return ROLES_BY_PERMISSION[permission].includes(this.role);
  }

  async get(path, query) {
    return JSON.parse(await this.send("GET", path, { query }));
  }

  /** `body` is JSON text, and so is the result. */
  async send(method, path, { query = {}, body } = {}) {
    const url = new URL(path, ROOT);
    const parameters = Object.entries(query).filter(([, value]) => value);
    url.search = new URLSearchParams(parameters);

    const headers = new Headers({ Accept: "application/json", "Client-ID": CLIENT_ID });
    if (this.token) headers.set("X-Auth-Token", asBytes(this.token));
    if (this.project) headers.set("X-Project-Id", asBytes(this.project));
    if (body) headers.set("Content-Type", "application/json");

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
    if (response.ok) return text;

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

export function queuePath(name) {
  // The browser would resolve these, and the request would reach some other queue.
  if (name === "." || name === "..") {
    throw new Error(`A browser cannot address a queue named "${name}".`);
  }
  return `v2/queues/${encodeURIComponent(name)}`;
}

/**
 * The marker of the page after this one, or null. Even the last page has a link, so this looks
 * ahead.
 */
export async function nextMarker(session, path, query, page) {
  const href = page.links.find((link) => link.rel === "next")?.href;
  if (!href) return null;

  const marker = new URL(href, ROOT).searchParams.get("marker");
  const ahead = await session.get(path, { ...query, marker, limit: 1 });
  return ahead.links.length ? marker : null;
}

/**
 * Parses a page of messages, leaving each body as its JSON text: JSON.parse rounds numbers and
 * drops repeated keys.
 */
export function parseMessages(text) {
  // A body is a member of a message, in an array, in the page's object.
  const BODY_DEPTH = 3;
  const BODY_KEY = '"body":';

  // The text up to `copiedUpTo`, with each body turned into a JSON string.
  let rewritten = "";
  let copiedUpTo = 0;
  let depth = 0;
  // Negative outside a body.
  let bodyStart = -1;

  for (let at = 0; at < text.length; at++) {
    const char = text[at];

    const endsMember = depth === BODY_DEPTH && (char === "," || char === "}");
    if (bodyStart >= 0 && endsMember) {
      const body = text.slice(bodyStart, at);
      rewritten += text.slice(copiedUpTo, bodyStart) + JSON.stringify(body);
      copiedUpTo = at;
      bodyStart = -1;
    }

    if (char === '"') {
      const isBodyKey = depth === BODY_DEPTH && bodyStart < 0 && text.startsWith(BODY_KEY, at);
      if (isBodyKey) bodyStart = at + BODY_KEY.length;
      at = closingQuote(text, at);
    } else if (char === "{" || char === "[") {
      depth++;
    } else if (char === "}" || char === "]") {
      depth--;
    }
  }

  return JSON.parse(rewritten + text.slice(copiedUpTo));
}

/** The index of the quote that ends the JSON string starting at `openingQuote`. */
function closingQuote(text, openingQuote) {
  let at = openingQuote + 1;
  while (at < text.length && text[at] !== '"') {
    at += text[at] === "\\" ? 2 : 1;
  }
  return at;
}
