// The recent past of each queue, and charts of it. The server keeps no history, so it starts when
// the page opens.

import { compact, count, duration, rate } from "./format.js";
import { h, setText, svg } from "./ui.js";

const SPAN_MIN_MS = 30_000;
const SPAN_MAX_MS = 300_000;
// Samples further apart than this are not joined: the tab was hidden, or the server away.
const GAP_MS = 25_000;
// Over less time than this, one message would look like a spike.
const RATE_TIME_MIN_MS = 1500;

export const DEPTH = {
  title: "Depth",
  unit: "messages",
  series: { free: "Free", claimed: "Claimed", delayed: "Delayed" },
  read: (sample, key) => sample.stats[key],
  format: count,
};

export const RATES = {
  title: "Rates",
  unit: "per second",
  series: {
    posted: "Posted",
    deleted: "Deleted",
    expired: "Expired",
    dead_lettered: "Dead-lettered",
  },
  read: (sample, key) => sample.rates?.[key],
  format: rate,
};

/** Adds a sample for each queue of a listing, and gives the queues with their `samples`. */
export function record(history, queues) {
  const time = performance.now();
  for (const [name, samples] of history) {
    if (time - samples.at(-1).time > SPAN_MAX_MS) history.delete(name);
  }

  const counters = Object.keys(RATES.series);
  return queues.map((queue) => {
    const { name, stats } = queue;
    const earlier = history.get(name) ?? [];
    const samples = earlier.filter((sample) => time - sample.time <= SPAN_MAX_MS);

    const base = samples.findLast((sample) => time - sample.time >= RATE_TIME_MIN_MS);
    const isRecent = base && time - base.time <= GAP_MS;
    // Counters fall if a queue was deleted, and then they give no rate.
    const hasRate = isRecent && counters.every((key) => stats[key] >= base.stats[key]);
    const perSecond = (key) => [key, ((stats[key] - base.stats[key]) * 1000) / (time - base.time)];
    const rates = hasRate ? Object.fromEntries(counters.map(perSecond)) : null;

    samples.push({ time, stats, rates });
    history.set(name, samples);
    return { ...queue, rates, samples };
  });
}

function spanOf(samples) {
  return Math.max(SPAN_MIN_MS, samples.at(-1).time - samples[0].time);
}

/** A round number at or above `value`, whose half is whole. */
function axisTop(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  const candidates = [1, 2, 3, 4, 6, 8, 10].map((step) => step * power);
  return candidates.find((top) => top >= value && top % 2 === 0);
}

/** Draws in a box of 100 by 100 that CSS stretches, so that nothing is drawn again on a resize. */
function plot(keys, attributes) {
  const paths = keys.map((key) => ({
    key,
    area: svg("path", { class: `area ${key}` }),
    line: svg("path", { class: `line ${key}` }),
  }));

  // The first series is drawn last, on top.
  const layers = ["area", "line"].flatMap((part) => paths.map((path) => path[part]).reverse());
  const stretched = { viewBox: "0 0 100 100", preserveAspectRatio: "none" };
  const element = svg("svg", { ...stretched, ...attributes }, layers);

  function draw(samples, read) {
    const end = samples.at(-1).time;
    const span = spanOf(samples);
    const values = samples.flatMap((sample) => keys.map((key) => read(sample, key) ?? 0));
    const top = axisTop(Math.max(...values));

    for (const { key, area, line } of paths) {
      // Series that stay at zero would only cover one another.
      const isIdle = key !== keys[0] && !samples.some((sample) => read(sample, key));
      const drawn = samples.filter((sample) => !isIdle && read(sample, key) != null);

      // Each run is a list of points with no gap between them.
      const runs = [];
      let lastTime = -Infinity;
      for (const sample of drawn) {
        if (sample.time - lastTime > GAP_MS) runs.push([]);
        const x = 1 - (end - sample.time) / span;
        const y = 1 - read(sample, key) / top;
        runs.at(-1).push([x, y].map((share) => (100 * share).toFixed(2)));
        lastTime = sample.time;
      }

      // "h0" makes a run of one point show as a dot.
      const lines = runs.map((run) => `M${run.join("L")}h0`);
      const areas = runs.map((run) => `M${run[0][0]},100L${run.join("L")}V100Z`);
      line.setAttribute("d", lines.join(""));
      area.setAttribute("d", areas.join(""));
    }

    return top;
  }

  return { element, draw };
}

export function sparkline(kind, keys) {
  const { element, draw } = plot(keys, { class: "spark", "aria-hidden": "true" });
  return { element, update: (samples) => draw(samples, kind.read) };
}

function chart({ title, unit, series, read, format }) {
  const keys = Object.keys(series);
  const label = `${title} over time`;
  const { element: picture, draw } = plot(keys, { role: "img", "aria-label": label });

  const high = h("span", {});
  const middle = h("span", {});
  const start = h("span", {});
  const values = keys.map(() => h("b", {}, "–"));
  const legendItem = (key, index) =>
    h("li", { class: `key ${key}` }, series[key], " ", values[index]);
  const legend = keys.map(legendItem);

  const element = h(
    "figure",
    { class: "panel chart" },
    h("figcaption", {}, h("h2", {}, title), h("span", { class: "muted" }, unit)),
    h("div", { class: "y-axis", "aria-hidden": "true" }, high, middle, h("span", {}, "0")),
    h("div", { class: "plot" }, picture),
    h("div", { class: "x-axis", "aria-hidden": "true" }, start, h("span", {}, "now")),
    h("ul", { class: "legend" }, legend),
  );

  function update(samples) {
    const top = draw(samples, read);
    setText(high, compact(top));
    setText(middle, compact(top / 2));

    const spanSeconds = Math.round(spanOf(samples) / 1000);
    setText(start, `${duration(spanSeconds)} ago`);

    const latest = samples.at(-1);
    keys.forEach((key, index) => setText(values[index], format(read(latest, key))));
  }

  return { element, update };
}

/** The charts of depth and rates, side by side. */
export function charts() {
  const both = [chart(DEPTH), chart(RATES)];
  const element = h("div", { class: "charts" }, both.map((one) => one.element));
  return { element, update: (samples) => both.forEach((one) => one.update(samples)) };
}
