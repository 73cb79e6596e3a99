// One content type's share over time, against its budget band.

import { fill, html, svg } from "./dom.js";
import { counted, moment, percent, roundPercent, sum } from "./format.js";

const HEIGHT = 170;
const MARGIN = { top: 18, right: 8, bottom: 20, left: 42 };
const LEAST_POINTS = 10;
const LINES = ["viewed", "served", "expected"];
// The time under each chart's cursor, kept here so that it survives a redraw.
const cursors = new Map();

export function legend() {
  const key = (label, ...marks) => html("span", {}, svg("svg", { width: 26, height: 12, "aria-hidden": true }, marks), label);
  const line = (kind, d = "M1 6H25") => svg("path", { class: `line ${kind}`, d });
  return html("p", { class: "legend quiet" },
    key("budget and tolerance", svg("rect", { class: "band", width: 26, height: 12 }), line("budget")),
    ["served", "expected", "viewed"].map((kind) => key(kind, line(kind))),
    key("alert", line("alarm")),
    key("policy change", line("change", "M13 0V12")),
  );
}

export function chart(type, timeline, alerts) {
  const key = JSON.stringify([timeline.scope, timeline.arm, type]);
  // Skip the time before the scope had a budget or a slate, which would only squeeze the rest.
  const born = timeline.points.findIndex((point) => point.slates || point.tolerance != null);
  const points = timeline.points.slice(Math.max(0, Math.min(born - 1, timeline.points.length - LEAST_POINTS))).map((point) => pointOf(type, point));
  const readout = html("p", { class: "readout quiet" });
  const plot = html("div", {
    class: "plot", tabindex: 0, role: "group", "data-key": key,
    "aria-label": `Share of ${type} over time. The left and right arrow keys read its points.`,
  });
  const cursor = svg("path", { class: "cursor" });
  let scales;

  function read(index, aloud) {
    const point = points[Math.max(0, Math.min(index, points.length - 1))];
    cursors.set(key, point.time);
    readout.setAttribute("aria-live", aloud ? "polite" : "off");
    readout.textContent = describe(point, timeline);
    if (scales) cursor.setAttribute("d", `M${scales.middle(point)} ${MARGIN.top}V${HEIGHT - MARGIN.bottom}`);
  }
  function rest() {
    cursors.delete(key);
    cursor.removeAttribute("d");
    const latest = points.findLast((point) => point.slates);
    readout.textContent = latest ? `Latest, ${describe(latest, { ...timeline, changes: [] })}` : "No slates in this period.";
  }
  const current = () => points.findIndex((point) => point.time === cursors.get(key));

  plot.addEventListener("keydown", (event) => {
    const from = current() < 0 ? points.length : current();
    const to = { ArrowLeft: from - 1, ArrowRight: from + 1, Home: 0, End: points.length }[event.key];
    if (to === undefined) return;
    event.preventDefault();
    read(to, true);
  });
  for (const name of ["pointermove", "pointerdown"]) {
    plot.addEventListener(name, (event) => {
      const { left, width } = plot.getBoundingClientRect();
      read(Math.floor((event.clientX - left - MARGIN.left) / (width - MARGIN.left - MARGIN.right) * points.length));
    });
  }
  plot.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && rest());
  // A redraw also fires blur, but by the timeout the old plot has left the page.
  plot.addEventListener("blur", () => setTimeout(() => plot.isConnected && rest()));

  // Drawn at its real width, so that text keeps its size on a phone.
  const sizes = new ResizeObserver(([{ contentRect: { width } }]) => {
    if (!plot.isConnected) return sizes.disconnect();
    scales = scalesFor(points, timeline.step_seconds * 1000, width);
    fill(plot, svg("svg", { width, height: HEIGHT, "aria-hidden": true }, marks(points, timeline, alerts, scales), cursor));
    if (current() >= 0) read(current());
  });
  sizes.observe(plot);
  if (current() < 0) rest();
  return html("figure", {}, html("figcaption", {}, type), plot, readout);
}

function pointOf(type, { at, slates, tolerance, types }) {
  const own = Object.hasOwn(types, type) ? types[type] : {};
  const share = (count) => (own[count] ?? 0) / sum(Object.values(types).map((each) => each[count]));
  const band = own.budget == null ? {} : { low: own.budget * (1 - tolerance), high: Math.min(1, own.budget * (1 + tolerance)) };
  return {
    time: Date.parse(at), slates, budget: own.budget, ...band,
    ...Object.fromEntries(LINES.map((line) => [line, share(line)])),
  };
}

function describe(point, timeline) {
  const end = point.time + timeline.step_seconds * 1000;
  const changes = timeline.changes.filter(({ at }) => point.time <= Date.parse(at) && Date.parse(at) < end);
  const shares = ["served", "expected", "viewed"].filter((line) => Number.isFinite(point[line])).map((line) => `, ${line} ${percent(point[line])}`);
  const figures = point.slates ? counted(point.slates, "slate") + shares.join("") : "no slates";
  const news = changes.map((change) => ` Revision ${change.revision}: ${change.changes.join("; ") || change.action}.`);
  return `${moment(point.time, timeline.step_seconds)}: ${figures}.${news.join("")}`;
}

function scalesFor(points, step, width) {
  const values = points.flatMap((point) => [point.low, point.high, ...LINES.map((line) => point[line])]).filter(Number.isFinite);
  const [least, most] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 1];
  const tick = [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.25].find((size) => size * 4 >= most - least) ?? 0.25;
  const first = Math.max(0, Math.floor(least / tick - 0.1));
  const last = Math.min(Math.round(1 / tick), Math.ceil(most / tick + 0.1));
  const [start, end] = [points[0].time, points.at(-1).time + step];
  const x = (time) => MARGIN.left + Math.max(0, Math.min(1, (time - start) / (end - start))) * (width - MARGIN.left - MARGIN.right);
  return {
    x, start, end, step,
    middle: (point) => x(point.time + step / 2),
    y: (share) => HEIGHT - MARGIN.bottom - (share / tick - first) / (last - first) * (HEIGHT - MARGIN.top - MARGIN.bottom),
    ticks: Array.from({ length: last - first + 1 }, (_, index) => (first + index) * tick),
  };
}

function marks(points, timeline, alerts, { x, y, middle, ticks, start, end, step }) {
  const floor = HEIGHT - MARGIN.bottom;
  const budgeted = points.filter((point) => point.budget != null);
  const has = (point, line) => Number.isFinite(point?.[line]);
  const path = (kind, steps) => steps.length > 0 && svg("path", { class: kind, d: steps.join("") });
  const line = (kind) => path(`line ${kind}`, points.flatMap((point, index) =>
    has(point, kind) ? [`${has(points[index - 1], kind) ? "L" : "M"}${middle(point)} ${y(point[kind])}`] : []));
  const alone = points.filter((point, index) => has(point, "served") && !has(points[index - 1], "served") && !has(points[index + 1], "served"));
  const changes = timeline.changes.map((change) => ({ ...change, x: x(Date.parse(change.at)) }));
  const ends = (alert) => (alert.ended_at ? Date.parse(alert.ended_at) : end);
  return [
    path("band", budgeted.map((p) => `M${x(p.time)} ${y(p.low)}H${x(p.time + step)}V${y(p.high)}H${x(p.time)}Z`)),
    path("grid", ticks.map((share) => `M${x(start)} ${y(share)}H${x(end)}`)),
    ticks.map((share) => svg("text", { x: MARGIN.left - 5, y: y(share) + 4, "text-anchor": "end" }, roundPercent(share))),
    [[start, "start"], [end, "end"]].map(([time, anchor]) =>
      svg("text", { x: x(time), y: HEIGHT - 4, "text-anchor": anchor }, moment(time, timeline.step_seconds))),
    path("line budget", budgeted.map((p) => `M${x(p.time)} ${y(p.budget)}H${x(p.time + step)}`)),
    path("line change", changes.map((change) => `M${change.x} ${MARGIN.top - 5}V${floor}`)),
    changes
      .filter((change, index) => !(changes[index + 1]?.x - change.x < 26))
      .map((change) => svg("text", { x: change.x + 4, y: 10, "text-anchor": "end" }, `r${change.revision}`)),
    path("line alarm", alerts.filter((alert) => ends(alert) > start).map((alert) =>
      `M${x(Date.parse(alert.started_at)) - 2} ${floor}H${x(ends(alert))}`)),
    LINES.map(line),
    alone.map((point) => svg("circle", { class: "dot", cx: middle(point), cy: y(point.served), r: 3 })),
  ];
}
