// The snapshots of one dataset, a page of them at a time.

import { converse, costs, field, lastWord } from "./dialog.js";
import { button, el, heading, list, notice, show, table } from "./dom.js";
import { real } from "./regenctl.js";
import { capital, count, date, reason, size } from "./words.js";

/** @typedef {import("./regenctl.js").Pool} Pool */

const PAGE = 10;

export class Snapshots {
    /** @param {Pool} pool @param {HTMLElement} card */
    constructor(pool, card) {
        this.pool = pool;
        /** @type {Snapshot[]} the newest first */
        this.all = [];
        this.first = 0;
        this.problem = "";
        this.isReplica = false;
        this.chooser = el("select", { "aria-label": "Dataset" }, el("option", { value: "/" }, "The whole pool"));
        this.filter = el("input", { type: "search", placeholder: "Filter by name or date", "aria-label": "Filter the snapshots" });
        this.take = button("Take a snapshot", () => void take(pool, this.chooser.value));
        this.body = el("div", {});
        this.chooser.addEventListener("change", () => {
            this.all = [];
            this.body.replaceChildren();
            void this.load();
        });
        this.filter.addEventListener("input", () => this.turnTo(0));
        card.replaceChildren(heading("Snapshots", this.chooser, this.filter, this.take), this.body);
    }

    /** @param {Dataset[]} datasets @returns {void} */
    offer(datasets) {
        const chosen = this.chooser.value;
        show(this.chooser, datasets.map(({ path }) => el("option", { value: path }, path === "/" ? "The whole pool" : path)));
        this.chooser.value = datasets.some(dataset => dataset.path === chosen) ? chosen : "/";
    }

    /** @returns {Promise<void>} */
    async load() {
        const dataset = this.chooser.value;
        try {
            /** @type {{ snapshots: Snapshot[], replica: boolean }} */
            const listing = await this.pool.ask(["snapshot", "list", `--path=${real(dataset)}`]);
            if (dataset !== this.chooser.value) return;
            [this.all, this.isReplica, this.problem] = [listing.snapshots.reverse(), listing.replica, ""];
        } catch (error) {
            [this.all, this.problem] = [[], capital(reason(error))];
        }
        this.take.hidden = this.isReplica;
        this.turnTo(this.first);
    }

    /** @param {number} first @returns {void} */
    turnTo(first) {
        const wanted = this.filter.value.trim().toLowerCase();
        const day = (/** @type {Snapshot} */ snapshot) => new Date(1000 * snapshot.created_unix).toISOString().slice(0, 10);
        const found = this.all.filter(snapshot => snapshot.name.toLowerCase().includes(wanted) || day(snapshot).includes(wanted));
        this.first = Math.max(0, Math.min(first, PAGE * (Math.ceil(found.length / PAGE) - 1)));
        const last = Math.min(found.length, this.first + PAGE);
        const pager = found.length > PAGE && el("div", { class: "controls" },
            button("Newer", () => this.turnTo(this.first - PAGE), { isOff: this.first === 0 }),
            button("Older", () => this.turnTo(this.first + PAGE), { isOff: last === found.length }),
            el("span", { class: "faint" }, `${this.first + 1} to ${last} of ${count(found.length, "snapshot")}`));
        const rows = found.slice(this.first, last).map(snapshot => this.row(snapshot));
        const none = this.problem ? notice("bad", this.problem) : el("p", { class: "faint" }, wanted ? "No snapshot matches." : "There are no snapshots.");
        show(this.body, rows.length > 0 ? [table(["Name", "Taken", "By", "Held for", ""], rows), pager] : none);
    }

    /** @param {Snapshot} snapshot @returns {Content[]} */
    row({ name, created_unix, origin, held, held_by_user, held_for }) {
        const controls = el("div", { class: "controls" },
            !this.isReplica && button("Restore", () => void restore(this.pool, this.chooser.value, name), { about: name }),
            !held && button("Delete", () => void remove(this.pool, this.chooser.value, name), { about: name }));
        return [name, el("time", {}, date(created_unix)), origin, [...(held_by_user ? ["a person"] : []), ...held_for].join(", "), controls];
    }
}

/** @param {Pool} pool @param {string} dataset @returns {Promise<void>} */
function take(pool, dataset) {
    const title = `Take a snapshot of ${dataset === "/" ? "the pool" : dataset}`;
    return converse(title, () => ({
        title,
        body: field("name", "Name", { hint: "Leave it empty for the time, which Windows shows under Previous Versions." }),
        button: "Take it",
        go: ({ name }) => pool.change(["snapshot", "create", `--path=${real(dataset)}`], ...(name ? [name] : [])).then(() => {}),
    }));
}

/** @param {Pool} pool @param {string} dataset @param {string} name @returns {Promise<void>} */
function remove(pool, dataset, name) {
    const title = `Delete the snapshot ${name}`;
    return converse(title, async () => {
        const command = ["snapshot", "delete", `--path=${real(dataset)}`];
        /** @type {Reply & { snapshots: string[], frees_bytes: number }} */
        const plan = await pool.ask([...command, "--dry-run"], real(name));
        return {
            title,
            body: [el("p", {}, `This deletes ${count(plan.snapshots.length, "snapshot")} for good, and frees ${size(plan.frees_bytes)}.`), costs(plan)],
            button: "Delete",
            isDangerous: true,
            go: () => pool.change(command, real(name)).then(() => {}),
        };
    });
}

/** @param {Pool} pool @param {string} name @param {string} path @param {string} to @returns {Promise<Step>} */
async function confirmRestore(pool, name, path, to) {
    const command = ["snapshot", "restore", `--path=${path}`, ...(to ? [`--to=${to}`] : [])];
    /** @type {Reply & { changes: { path: string, change: string }[] }} */
    const plan = await pool.ask([...command, "--dry-run"], real(name));
    if (plan.changes.length === 0) return lastWord("Nothing to restore", el("p", {}, `${path} is as it was in ${name}.`));
    const safety = to ? "The copy takes no room." : "What is there now is kept in a new snapshot.";
    return {
        title: `Restore from ${name}`,
        body: [el("p", {}, `This makes ${count(plan.changes.length, "change")}. ${safety}`), list(plan.changes.map(one => `${one.change}: ${one.path}`), 12), costs(plan)],
        button: "Restore",
        isDangerous: !to,
        go: async () => {
            /** @type {{ saved_as: string | null }} */
            const { saved_as } = await pool.change(command, real(name));
            return lastWord("Restored", el("p", {}, saved_as ? `What ${path} was until now is in the snapshot ${saved_as}.` : `${to} is a copy of ${path} as it was in ${name}.`));
        },
    };
}

/** @param {Pool} pool @param {string} dataset @param {string} name @returns {Promise<void>} */
function restore(pool, dataset, name) {
    const title = `Restore from ${name}`;
    return converse(title, () => ({
        title,
        body: [
            field("path", "What to restore", { value: real(dataset), hint: "A file or folder, from the pool's root.", isNeeded: true }),
            field("to", "As a copy at", { hint: "A new path from the pool's root. Leave it empty to restore in place." }),
        ],
        button: "Show what changes",
        go: ({ path = "", to = "" }) => confirmRestore(pool, name, path, to),
    }));
}
