// Draws one direction of a site's throughput against its limit, over time.

import { h } from "./dom.js";
import * as format from "./format.js";

export const SPAN_SECONDS = { hour: 3600, day: 86_400, week: 604_800 };

const HEIGHT = 190;
const MARGIN = { left: 78, right: 18, top: 10, bottom: 24 };
const MIN_TOP_BITS_PER_SECOND = 100_000;
const MIN_TICK_PIXELS = 64;
const TICK_SECONDS = [60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400, 172_800];

const FIELDS = {
  Received: ["receive_bits_per_second", "down_limit_bits_per_second"],
  Sent: ["send_bits_per_second", "up_limit_bits_per_second"],
};

/**
 * `direction` is `Received` or `Sent`, and `now` is in seconds. `pointer.time` is the moment that is pointed at, or
 * `null`; charts that share a `pointer` follow each other.
 */
export function drawChart(direction, { history, span, now, width, pointer }) {
  const [rateField, limitField] = FIELDS[direction];
  const step = history.step_seconds;
  const end = Math.max(now, history.samples.at(-1)?.time ?? 0);
  const points = history.samples
    .filter((sample) => sample.time >= end - SPAN_SECONDS[span])
    .map((sample) => ({ time: sample.time, rate: sample[rateField] ?? 0, limit: sample[limitField] ?? null }));
  // A short history is spread out, so that an agent which has just started shows more than a sliver.
  const start = Math.min(points[0]?.time ?? end, end - SPAN_SECONDS[span] / 12);
  const levels = levelsUpTo(Math.max(MIN_TOP_BITS_PER_SECOND, ...points.map((it) => Math.max(it.rate, it.limit ?? 0))));
  const across = width - MARGIN.left - MARGIN.right;
  const x = (time) => round(MARGIN.left + ((Math.min(time, end) - start) / (end - start)) * across);
  const y = (rate) => round(HEIGHT - MARGIN.bottom - (rate / levels.at(-1)) * (HEIGHT - MARGIN.top - MARGIN.bottom));

  const onpointermove = (event) => {
    const offset = event.clientX - event.currentTarget.getBoundingClientRect().left - MARGIN.left;
    pointer.time = start + Math.min(Math.max(offset / across, 0), 1) * (end - start);
  };
  const pointed = pointer.time === null ? null : nearest(points, pointer.time, Math.max(step, (end - start) / 100));
  const peak = Math.max(0, ...points.map((point) => point.rate));
  const label = `${direction} over the last ${span}: at most ${format.rate(peak)}`;
  const props = { width, height: HEIGHT, role: "img", "aria-label": label };
  return h("figure.chart", { class: direction.toLowerCase() },
    h("figcaption", null, h("strong", null, direction), h("span.muted", null, readout(points, pointed, pointer))),
    h("svg", { ...props, onpointermove, onpointerleave: () => (pointer.time = null) },
      levels.map((level) => [
        h("path.rule", { d: `M${MARGIN.left} ${y(level)}h${across}` }),
        h("text.level", { x: MARGIN.left - 8, y: y(level) + 4 }, format.rate(level).replace(".0 ", " ")),
      ]),
      ticks(start, end, across).map(([time, text]) => h("text.tick", { x: x(time), y: HEIGHT - 6 }, text)),
      drawSeries(points, step, x, y),
      pointed && [
        h("path.cursor", { d: `M${x(pointed.time)} ${MARGIN.top}V${y(0)}` }),
        h("circle", { cx: x(pointed.time), cy: y(pointed.rate), r: 3.5 }),
      ],
    ),
  );
}

export function drawChartKey() {
  const entry = (kind, label) => h("span", null, h("i", { class: kind }), label);
  return h("div.key", null, entry("traffic", "Rate"), entry("limit", "Limit"), entry("pause", "Paused"));
}

const round = (pixels) => Math.round(pixels * 10) / 10;

function drawSeries(points, step, x, y) {
  const trace = (run) => run.map((point) => `${x(point.time)} ${y(point.rate)}`).join("L");
  const steps = (run) => run.map((point) => `V${y(point.limit)}H${x(point.time + step)}`).join("");
  const path = (kind, isWanted, draw) =>
    h("path", { class: kind, d: runs(points.filter(isWanted), step).map(draw).join("") || null });
  const all = () => true;
  return [
    path("pause", (point) => point.limit === 0,
      (run) => `M${x(run[0].time)} ${MARGIN.top}V${y(0)}H${x(run.at(-1).time + step)}V${MARGIN.top}Z`),
    path("area", all, (run) => `M${x(run[0].time)} ${y(0)}L${trace(run)}V${y(0)}Z`),
    path("traffic", all, (run) => `M${trace(run)}h0`),
    path("limit", (point) => point.limit !== null, (run) => `M${x(run[0].time)} ${y(run[0].limit)}${steps(run)}`),
  ];
}

/** Splits the points where steps are missing, so that no line is drawn through a time of which nothing is known. */
function runs(points, step) {
  const found = [];
  points.forEach((point, index) => {
    if (index === 0 || point.time - points[index - 1].time > step * 1.5) found.push([]);
    found.at(-1).push(point);
  });
  return found;
}

/** Round rates from 0 to just above `top`. */
function levelsUpTo(top) {
  const power = 10 ** Math.floor(Math.log10(top / 4));
  const step = [1, 2, 2.5, 5, 10, 20].map((factor) => factor * power).find((size) => size * 5 > top);
  return Array.from({ length: Math.floor(top / step) + 2 }, (_, index) => index * step);
}

/** `[time, label]` at round times of the browser's zone. */
function ticks(start, end, pixels) {
  const step = TICK_SECONDS.find((size) => (size / (end - start)) * pixels >= MIN_TICK_PIXELS) ?? TICK_SECONDS.at(-1);
  const offset = format.date(end).getTimezoneOffset() * 60;
  const found = [];
  for (let time = Math.ceil((start - offset) / step) * step + offset; time <= end; time += step) {
    const isMidnight = (time - offset) % 86_400 === 0;
    found.push([time, isMidnight ? format.weekday(format.date(time + 43_200)) : format.clock(format.date(time))]);
  }
  return found;
}

function nearest(points, time, reach) {
  const distance = (point) => Math.abs(point.time - time);
  return points.filter((point) => distance(point) <= reach).sort((a, b) => distance(a) - distance(b))[0];
}

function readout(points, pointed, pointer) {
  const point = pointer.time === null ? points.at(-1) : pointed;
  if (!point) return "nothing was heard";
  const at = format.date(point.time);
  const limit = point.limit ? `limit ${format.limit(point.limit)}` : format.limit(point.limit);
  return format.joined(`${format.weekday(at)} ${format.clock(at)}`, format.rate(point.rate), limit);
}
