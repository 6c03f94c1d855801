// Keeps the page on show up to date, and says when it is not.

import { setText } from "./ui.js";

const POLL_PAUSE_MS = 2000;

const connection = document.getElementById("connection");
const problems = document.getElementById("problems");

/** The polls of the page on show, each with its latest error or null. */
let watchers = new Map();

export function stopWatching() {
  watchers = new Map();
  showHealth();
}

/**
 * Calls `load` and then `show`, over and over, until the page changes. Returns a function that
 * does so at once. Each watcher runs alone, so the nodes stay live while the queues wait for a
 * leader.
 *
 * `pauseMs` can ask for a longer pause after what was loaded. With Infinity, only a failure is
 * repeated.
 */
export function watch(load, show, pauseMs = () => 0) {
  // `stopWatching` replaces the map, which is how a watcher learns that its page is gone.
  const pageWatchers = watchers;
  let timer = 0;
  let latestRequest = 0;

  async function refresh() {
    clearTimeout(timer);
    if (pageWatchers !== watchers) return;

    const request = ++latestRequest;
    const isCurrent = () => pageWatchers === watchers && request === latestRequest;
    let failure = null;
    let pause = POLL_PAUSE_MS;
    try {
      const loaded = await load();
      if (isCurrent()) show(loaded);
      pause = Math.max(pause, pauseMs(loaded));
    } catch (error) {
      failure = error;
    }
    if (!isCurrent()) return;

    pageWatchers.set(refresh, failure);
    showHealth();
    if (pause < Infinity) timer = setTimeout(() => document.hidden || refresh(), pause);
  }

  queueMicrotask(refresh);
  return refresh;
}

/** For a page that polls nothing else: a lost connection or a revoked token should still show. */
export function watchConnection(session) {
  watch(() => session.get("whoami"), () => {});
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

document.addEventListener("visibilitychange", () => {
  if (document.hidden) return;
  for (const refresh of watchers.keys()) refresh();
});
