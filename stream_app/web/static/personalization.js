// The state of a scope's personalisation, and how far its requests' shares spread.

import { html, notice, quiet, table } from "./dom.js";
import { counted, moment, number, percent, roundPercent } from "./format.js";

const MOST_SEGMENTS = 6;

export function personalization({ state, strength, segments, requests_to_learn: needed }, types, place) {
  const words = {
    learning: `is learning from ${needed} requests. Until then, all get the same shares.`,
    active: "is active: each request's shares follow its scores.",
    lapsed: "has lapsed, as no monitor is up to date. All requests get the same shares.",
  };
  const shown = state === "lapsed" ? [] : segments.slice(0, MOST_SEGMENTS);
  const rows = shown.map((segment) => [
    [segment.ranker_version ?? quiet("no version"), segment.anonymous && quiet(", without a user")],
    [...new Set([segment.slate_size, segment.max_slate_size])].join(" to "),
    segment.heavy_users ? `${number(segment.heavy_users)} on the plain budget` : "none",
    progress(segment, needed),
    segment.priced_by
      ? shareRanges(Object.entries(segment.spread).map(([name, { percentile_10: low, percentile_90: high }]) =>
        ({ name, low, high, budget: types[name]?.budget })))
      : "the same shares",
  ]);
  const kind = { learning: "", active: "good", lapsed: "bad" }[state];
  return html("div", { class: "personalization" },
    notice(kind, html("strong", {}, "Personalisation"), `, at strength ${roundPercent(strength)}, ${words[state]}`),
    rows.length > 0 && [
      table(`Personalisation on ${place}`, ["Ranker", "Positions", ["Heavy users", "broad"], ["State", "wide"], ["8 in 10 requests get", "wide"]], rows),
      html("p", { class: "quiet" },
        segments.length > MOST_SEGMENTS && `And ${number(segments.length - MOST_SEGMENTS)} more, with fewer requests. `,
        "A bar runs from the 10th to the 90th percentile, and its mark is the budget. Heavy users send so many requests that they would sway everyone's shares."),
    ],
  );
}

function progress({ priced_by: pricedBy, requests, updated_at: updatedAt }, needed) {
  if (pricedBy) {
    return [`Learnt from ${counted(requests, "request")} `, quiet(`at ${moment(updatedAt)}`, pricedBy === "ranks" && ", using only the order of the scores")];
  }
  return requests < needed
    ? [`Learning: ${requests} of ${needed} requests `, html("progress", { value: requests, max: needed, "aria-hidden": "true" })]
    : `Learning: ${counted(requests, "request")} have not yet shown how to keep the budget`;
}

/** Lists each type's range of shares, in words and as a bar from 0 to 100% with a mark at its budget. */
export function shareRanges(ranges) {
  const item = ({ name, low, high, budget }) => {
    const bar = html("span", { class: "range", "aria-hidden": "true" });
    for (const [property, share] of Object.entries({ low, high, budget })) bar.style.setProperty(`--${property}`, `${100 * share}%`);
    return html("li", {}, html("span", {}, `${name} `), html("span", { class: "number" }, `${percent(low, 0)} to ${percent(high, 0)}`), bar);
  };
  return html("ul", { class: "ranges" }, ranges.toSorted((a, b) => b.budget - a.budget).map(item));
}
