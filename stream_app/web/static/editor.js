// The budget editor: preview, save, history and rollback.

import { call, scoped } from "./api.js";
import { byId, empty, fill, html, notice, quiet, show, table } from "./dom.js";
import { moment, scopeName, sentence } from "./format.js";
import * as form from "./policy-form.js";
import { previewOf } from "./preview.js";

const TYPING_PAUSE_MS = 200;

export class Editor {
  #refresh;
  #scope;
  // The stored policy that the fields were loaded from, and the latest one from the worker.
  #base;
  #latest;
  #edited = false;
  #busy = false;
  #seed = 0;
  #previews = 0;
  #inputs = 0;
  #previewFailed = false;
  #timer;

  constructor(refresh) {
    this.#refresh = refresh;
    byId("editor").addEventListener("input", () => this.#onInput());
    byId("editor").addEventListener("submit", (event) => {
      event.preventDefault();
      this.#change(() => call(scoped("policies", this.#scope), { method: "PUT", body: form.read(), headers: unchangedSince(this.#base) }));
    });
    byId("personalize").addEventListener("input", form.readSlider);
    byId("strategy").addEventListener("change", form.offerFields);
    byId("add-type").addEventListener("click", form.addType);
    byId("discard").addEventListener("click", () => this.#load());
  }

  get isEdited() {
    return this.#edited;
  }

  /** Disables the form while another scope loads, because anything typed then would be lost. */
  expect(scope) {
    byId("editor").inert = scope != null && scope !== this.#scope;
  }

  /** Returns whether the editor may leave its scope. It asks the user if there are unsaved edits. */
  mayLeave() {
    return !this.#edited || confirm(`Drop your unsaved edits of ${scopeName(this.#scope)}?`);
  }

  /**
   * Shows the latest stored policy. If there are unsaved edits, it keeps them and only reports the
   * change.
   */
  update(scope, stored, history) {
    const moved = scope !== this.#scope;
    [this.#scope, this.#latest] = [scope, stored];
    if (moved || (!this.#edited && stored?.etag !== this.#base?.etag)) this.#load();
    byId("editor").inert = false;
    if (this.#previewFailed) this.#preview();
    byId("budget-title").textContent = `Budget of ${scopeName(scope)}`;
    this.#showStored();
    show(byId("history"), [scope, history, stored?.etag], () => this.#history(history, stored));
  }

  #load() {
    [this.#base, this.#edited] = [this.#latest, false];
    form.write(this.#base?.policy);
    fill(byId("outcome"));
    this.#showStored();
    this.#preview();
  }

  #showStored() {
    const [stored, stale] = [this.#latest, this.#latest?.etag !== this.#base?.etag];
    show(byId("stored"), [this.#scope, stored, stale], () => [
      stored?.policy
        ? quiet(`Revision ${stored.revision}, version ${stored.version}. A change reaches every worker within a second.`)
        : quiet("This scope has no policy yet. A request uses the first policy that exists: surface/market, surface, then *."),
      stored?.fault && notice("bad", `The value in Redis is invalid, and is not in force. ${sentence(stored.fault)}`),
      stale && notice("", "Someone has changed this policy since you began to edit it.",
        html("button", { type: "button", onclick: () => { this.#load(); byId("save").focus(); } }, "Load the latest")),
    ]);
  }

  #onInput() {
    this.#edited = true;
    this.#inputs += 1;
    form.annotate();
    fill(byId("outcome"));
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#preview(), TYPING_PAUSE_MS);
  }

  async #preview() {
    const turn = ++this.#previews;
    let content;
    this.#previewFailed = false;
    try {
      const policy = form.read();
      const preview = await call("preview", { method: "POST", body: { policy, seed: this.#seed } });
      content = previewOf(preview, Boolean(policy.arms), () => { this.#seed += 1; this.#preview(); });
    } catch (error) {
      this.#previewFailed = error.status === 0 || error.status > 400;
      content = this.#edited || error.status !== undefined
        ? notice("bad", "No preview. ", sentence(error.message))
        : empty("Give the types their weights to see a sample slate.");
    }
    if (turn === this.#previews) show(byId("preview"), turn, () => content);
  }

  async #change(send) {
    if (this.#busy) return;
    this.#busy = true;
    const [scope, inputs] = [this.#scope, this.#inputs];
    try {
      const stored = await send();
      if (scope === this.#scope) {
        this.#latest = this.#base = stored;
        if (inputs === this.#inputs) this.#load();
      }
      const later = inputs !== this.#inputs && " What you have typed since is not saved yet.";
      fill(byId("outcome"), notice("good", `✓ Saved: ${scopeName(scope)} is at revision ${stored.revision}.`, later));
    } catch (error) {
      const why = error.status === 401 ? "Changes need the API token: choose “Enter the token” at the top." : sentence(error.message);
      const outcome = error.status === 0 || error.status >= 500 ? "Not confirmed. " : "Not saved. ";
      fill(byId("outcome"), notice("bad", html("strong", {}, outcome), why));
    }
    this.#busy = false;
    byId("outcome").scrollIntoView({ block: "nearest" });
    this.#refresh();
  }

  #history(revisions, stored) {
    const rollBack = ({ scope, revision }) => {
      if (!confirm(`Put revision ${revision} of ${scopeName(scope)} back in force?${this.#edited ? " Your unsaved edits will be dropped." : ""}`)) return;
      // Move the focus, because the redraw will remove this button.
      byId("save").focus({ preventScroll: true });
      this.#change(() => call(scoped("rollback", scope), { method: "POST", body: { to: revision }, headers: unchangedSince(stored) }));
    };
    const action = (each) => each.action === "set" && (
      each.version === stored?.version
        ? each === revisions.find((other) => other.action === "set") && html("span", { class: "good whole" }, "✓ in force")
        : html("button", { type: "button", "data-key": `revision ${each.revision}`, onclick: () => rollBack(each) }, `Roll back to r${each.revision}`));
    const rows = revisions.map((each) => [
      `r${each.revision}`,
      moment(each.at),
      each.source,
      each.action === "set" ? each.changes.join("; ") : [each.action, ...each.changes].join(": "),
      action(each),
    ]);
    return rows.length > 0 && [html("h3", {}, "History"), table("History", ["Revision", ["When", "whole"], "Source", ["Change", "wide"], ["State", "wide"]], rows)];
  }
}

const unchangedSince = (stored) => (stored ? { "If-Match": stored.etag } : { "If-None-Match": "*" });
