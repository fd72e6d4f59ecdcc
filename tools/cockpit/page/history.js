// The replicas, and what has happened.

import { button, el, heading, show, table } from "./dom.js";
import { count, date, size } from "./words.js";

const FIRST_SHOWN = 8;
const GRAVE = ["disk_left", "disk_errors", "drive", "gap", "job_failed", "scrub_failed", "replication_failed"];

/** @param {Replica} replica @returns {Content} */
function stateOf(replica) {
    if (replica.displaced) return "Another pool is there now";
    if (replica.last_error !== null) return [el("span", { class: "bad" }, "Failing"), el("small", {}, replica.last_error)];
    return replica.behind ? "Behind" : el("span", { class: "good" }, "Up to date");
}

/** @param {Replica[]} all @returns {Content} */
export function replicas(all) {
    const rows = all.map(replica => [
        replica.place,
        stateOf(replica),
        replica.last_success_unix === null ? "Never" : date(replica.last_success_unix),
        replica.can_lose !== null && `Can lose ${count(replica.can_lose, "disk")}, ${size(replica.available_bytes ?? 0)} free`,
    ]);
    const none = el("p", { class: "faint" }, "This pool is copied nowhere. Redundancy is not a backup: regenctl replicate makes one.");
    return [heading("Replicas"), rows.length > 0 ? table(["Place", "State", "Last success", "Last seen"], rows) : none];
}

export class Events {
    /** @param {HTMLElement} card */
    constructor(card) {
        this.card = card;
        /** @type {PoolEvent[]} */
        this.all = [];
        this.shown = FIRST_SHOWN;
    }

    /** @param {PoolEvent[]} all the oldest first @returns {void} */
    render(all) {
        this.all = all;
        const rows = all.slice(-this.shown).reverse().map(event => [
            el("time", {}, date(event.time_unix)),
            el("span", { class: GRAVE.includes(event.kind) && "bad" }, event.disk !== null && `${event.disk}: `, event.text),
        ]);
        const more = () => {
            this.shown *= 4;
            this.render(this.all);
        };
        show(this.card, [heading("Events", button("Show more", more, { isOff: all.length <= this.shown })), table(["When", "What"], rows)]);
    }
}
