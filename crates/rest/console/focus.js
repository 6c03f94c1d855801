// Keeps the keyboard's place when the element that had it leaves the page.

/** For each row that was removed, the element that took its place. */
const successors = new WeakMap();

export function setSuccessor(removedRow, successor) {
  successors.set(removedRow, successor);
}

/** Focuses `element`, or whatever took the place of its row, or else the page. */
export function restoreFocus(element) {
  let target = element;
  // The root of an element that has left the page is the row that was removed.
  while (target && !target.isConnected) target = successors.get(target.getRootNode());

  target?.focus({ preventScroll: true });
  if (document.activeElement !== target) {
    document.getElementById("view").focus({ preventScroll: true });
  }
}
