// Numbers, sizes and times, as people read them.

const WHOLE_FORMAT = new Intl.NumberFormat("en");
const COMPACT_FORMAT = new Intl.NumberFormat("en", {
  notation: "compact",
  maximumSignificantDigits: 3,
});

export const count = (number) => (number == null ? "–" : WHOLE_FORMAT.format(number));
export const compact = (number) => COMPACT_FORMAT.format(number);
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export function rate(number) {
  if (number == null) return "–";
  return number >= 10 || number === 0 ? count(Math.round(number)) : number.toFixed(1);
}

export function duration(seconds) {
  if (seconds == null) return "–";

  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [length, unit] = units.find(([length]) => seconds >= 2 * length) ?? [1, "s"];
  return `${Math.floor(seconds / length)} ${unit}`;
}

export function size(bytes) {
  const units = ["B", "kB", "MB", "GB", "TB"];
  const power = Math.min(4, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  const amount = (bytes / 1000 ** power).toFixed(power ? 1 : 0);
  return `${amount} ${units[power]}`;
}

/** An RFC 3339 time in the browser's zone, such as "2031-05-04 09:00:00". */
export function localTime(text) {
  const time = new Date(text);
  const shifted = new Date(time - time.getTimezoneOffset() * 60_000);
  return shifted.toISOString().slice(0, 19).replace("T", " ");
}
