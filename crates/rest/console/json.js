// Takes JSON text apart, and puts it together, without changing its values: JSON.parse rounds
// numbers and drops repeated keys.

/** The text of each item of an array, or of each member of an object. `text` must be valid. */
export function items(text) {
  const parts = [];
  let depth = 0;
  let start = 0;

  for (let at = 0; at < text.length; at++) {
    const char = text[at];
    const opens = char === "{" || char === "[";
    const closes = char === "}" || char === "]";

    if (depth === 1 && (closes || char === ",")) parts.push(text.slice(start, at).trim());
    if (opens) depth++;
    if (depth === 1 && (opens || char === ",")) start = at + 1;
    if (closes) depth--;
    if (char === '"') at = closingQuote(text, at);
  }

  // An empty array or object has left one empty part.
  return parts.filter(Boolean);
}

/** A map from each key of an object to the text of its value. */
export function members(text) {
  function split(member) {
    const keyEnd = closingQuote(member, 0) + 1;
    const value = member.slice(member.indexOf(":", keyEnd) + 1);
    return [JSON.parse(member.slice(0, keyEnd)), value.trim()];
  }

  return new Map(items(text).map(split));
}

/** The text of an object, from pairs of a key and a value's text. Empty values are left out. */
export function object(pairs) {
  const given = [...pairs].filter(([, value]) => value);
  return `{${given.map(([key, value]) => `${JSON.stringify(key)}:${value}`).join(",")}}`;
}

/** Gives back `text` if it is one JSON value. `what` names it in the error. */
export function checked(what, text) {
  try {
    JSON.parse(text);
  } catch (error) {
    throw new Error(`${what} is not JSON: ${error.message}`);
  }
  return text;
}

/** Parses a listing. In each item of the array `listKey`, the member `textKey` stays JSON text. */
export function parseListing(text, listKey, textKey) {
  const listed = items(members(text).get(listKey));
  const page = JSON.parse(text);
  page[listKey].forEach((item, index) => (item[textKey] = members(listed[index]).get(textKey)));
  return page;
}

/** The index of the quote that ends the JSON string starting at `openingQuote`. */
function closingQuote(text, openingQuote) {
  let at = openingQuote + 1;
  while (at < text.length && text[at] !== '"') {
    at += text[at] === "\\" ? 2 : 1;
  }
  return at;
}
