// Whether the data is safe, and what to do next.

import { converse } from "./dialog.js";
import { isLost, rebuildIntoSpareSpace, replace } from "./disks.js";
import { announce, button, el, heading, list } from "./dom.js";
import { count, date, size } from "./words.js";

/** @typedef {import("./regenctl.js").Pool} Pool */

/** @param {Tone} tone @param {string} title @param {Content} body @param {Content} controls @returns {HTMLElement} */
export function verdict(tone, title, body, controls = null) {
    announce(title);
    return el("div", { class: `verdict ${tone}` }, heading(title, controls), body);
}

/** @param {Status} status @returns {[Tone, string]} */
function judge(status) {
    const spare = count(status.can_lose, "disk");
    if (status.as_of_unix !== null) return ["bad", `The fast disks are missing: the files are those of ${date(status.as_of_unix)}`];
    if (status.state === "failed") return ["bad", "Some data cannot be read"];
    if (status.commit_stalled_seconds !== null) return ["bad", "Changes are not reaching the disks"];
    if (status.can_lose === 0) return ["bad", "All data is readable, but no further disk can be lost"];
    if (status.state === "rebuilding") return ["warn", `Rebuilding. All data is readable, and ${spare} more can be lost`];
    if (status.state === "degraded") return ["warn", `Degraded. All data is readable, and ${spare} more can be lost`];
    return [status.troubles.length > 0 ? "warn" : "good", `The data is safe: any ${spare} can be lost`];
}

/** @param {Status} status @returns {Content} */
function damage(status) {
    if (status.files === null || status.whole_files === null) return null;
    const helpful = status.disks.filter(disk => disk.would_restore_files).sort((a, b) => (b.would_restore_files ?? 0) - (a.would_restore_files ?? 0));
    return [
        el("p", {}, `${status.whole_files.toLocaleString("en")} of ${count(status.files, "file")} are whole. These are not:`),
        list(status.lost_files, 5),
        helpful.map(disk => el("p", {}, `${disk.path} would bring back ${count(disk.would_restore_files ?? 0, "file")}.`)),
    ];
}

/** @param {Status} status @returns {string} */
function facts(status) {
    const scrub = status.last_scrub;
    return [
        `${status.code} ${status.data}+${status.parity}`,
        status.encrypted && "encrypted",
        status.replica && "a replica, and so read-only",
        status.undrained_bytes > 0 && `${size(status.undrained_bytes)} only on the fast disks`,
        scrub ? `scrubbed ${date(scrub.finished_unix)}: ${count(scrub.errors_found, "error")}, ${scrub.errors_repaired} repaired` : "never scrubbed",
    ].filter(Boolean).join(" · ");
}

/** @param {Pool} pool @returns {Step} */
function scrub(pool) {
    return {
        title: "Scrub the pool",
        body: el("p", {}, "This reads and verifies everything, and repairs what is damaged. The pool stays in use meanwhile."),
        button: "Start",
        go: () => pool.change(["scrub", "--no-wait"]).then(() => {}),
    };
}

/** @param {Status} status @param {Pool | null} pool without one nothing can be done @returns {Content} */
export function health(status, pool) {
    const [tone, title] = judge(status);
    // With too few disks, a new one brings nothing back.
    const lost = status.state === "failed" ? undefined : status.disks.find(isLost);
    const hasSpareSpace = status.spare_space > status.disks.filter(disk => disk.vacated).length;
    const controls = pool && [
        lost && button("Replace the lost disk", () => void replace(pool, lost.path), { about: lost.path, look: "primary" }),
        lost && !lost.fast && hasSpareSpace && button("Rebuild into spare space", () => void rebuildIntoSpareSpace(pool)),
        button("Scrub", () => void converse("Scrub the pool", () => scrub(pool)), { isOff: status.jobs.some(job => job.kind === "scrub") }),
    ];
    const told = status.troubles.filter(trouble => !["degraded", "failed", "replica"].includes(trouble.kind)).map(trouble => trouble.text);
    const body = [
        !pool && el("p", {}, "The pool is not mounted. This is how its disks were when the page looked."),
        list([...told, ...status.warnings], 8),
        damage(status),
        status.next && el("p", {}, el("b", {}, "Next: "), status.next),
        el("p", { class: "faint" }, facts(status)),
    ];
    return verdict(tone, title, body, controls);
}
