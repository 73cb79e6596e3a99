// Alerts and dead letters.

import { empty, html, notice, quiet, scrolling } from "./dom.js";
import { counted, moment, number } from "./format.js";

const MOST_SHOWN = 5;
const MOST_PAST = 50;
const REMEDIES = {
  supply: "Fix retrieval, or turn on hold.",
  visibility: "Fix how the client draws this type, or reports its views.",
  sampling: "This is a defect of the blender, or of what rewrites its impressions.",
  ranker: "Blend this scope, or change its budget.",
  personalization: "The scores or the users change faster than personalisation learns. Lower Personalise in the budget, or send a ranker_version for each model.",
};

const kindOf = (alert) => alert.kind.replaceAll("_", " ") + (alert.cause ? `, cause: ${alert.cause}` : "");

/** Returns a banner for each firing alert, with those of the chosen scope first. */
export function firing(alerts, scope, choose) {
  const sorted = alerts.toSorted((a, b) => (b.scope === scope) - (a.scope === scope));
  return [
    sorted.slice(0, MOST_SHOWN).map((alert) => notice("bad",
      html("strong", {}, `⚠ Firing (${kindOf(alert)}). `), alert.summary, " ",
      alert.attainable == null ? REMEDIES[alert.cause] : "Fix retrieval, or raise hold_cap.", " ",
      quiet(`Since ${moment(alert.started_at)}.`),
      alert.scope && alert.scope !== scope
        && html("button", { type: "button", "data-key": alert.id, onclick: () => choose(alert.scope) }, "Show this scope"),
    )),
    sorted.length > MOST_SHOWN && notice("bad", `And ${counted(sorted.length - MOST_SHOWN, "more alert")}. The list of scopes marks each with ⚠.`),
  ];
}

const entries = (label, items) => scrolling(label, html("ul", { class: "entries" }, items));

export function pastAlerts(alerts) {
  const items = alerts.slice(0, MOST_PAST).map((alert) => html("li", {},
    html("strong", {}, `✓ ${kindOf(alert)} `), quiet(`${moment(alert.started_at)} to ${moment(alert.ended_at)}`),
    html("div", {}, alert.firing_summary),
    quiet(alert.summary),
  ));
  return [html("h2", {}, "Past alerts"), items.length ? entries("Past alerts", items) : empty("No alert on this scope has ended in this period.")];
}

export function deadLetters(letters, counts) {
  const totals = Object.entries(counts).map(([reason, count]) => `${reason} ${number(count)}`).join(", ");
  const items = letters.map(({ at, reason, detail, topic, partition, offset }) => html("li", {},
    html("strong", {}, `${reason} `), quiet(at && `${moment(at)}, `, `${topic}, partition ${partition}, offset ${offset}`),
    html("div", {}, detail),
  ));
  return [
    html("h2", {}, "Recent dead letters ", quiet(totals && `in this period: ${totals}`)),
    items.length ? entries("Recent dead letters", items) : empty("No record has been rejected."),
  ];
}
