// One pool on the page: asking it again and again, and never showing an old answer as if it were new.

import { disks } from "./disks.js";
import { button, byId, el, heading, notice, show } from "./dom.js";
import { health, verdict } from "./health.js";
import { Events, replicas } from "./history.js";
import { Jobs } from "./jobs.js";
import { Pool, real, regenctl } from "./regenctl.js";
import { Snapshots } from "./snapshots.js";
import { space } from "./space.js";
import { capital, reason } from "./words.js";

const CARDS = ["jobs", "disks", "space", "snapshots", "replicas", "events"];
const SILENT_AFTER_MS = 20_000;
/** The lists take longer than the status. They are fetched when that tells of a change, and else this often. */
const LISTS_EVERY_MS = 30_000;

export const admin = cockpit.permission({ admin: true });

/** @param {Content} content all that the page then has @returns {void} */
export function showOnly(content) {
    CARDS.forEach(id => byId(id).replaceChildren());
    show(byId("health"), content);
}

export class PoolView {
    /** @param {KnownPool} known */
    constructor(known) {
        this.known = known;
        this.pool = new Pool(known.mountpoint, () => void this.refreshAll());
        this.jobs = new Jobs();
        this.events = new Events(byId("events"));
        /** @type {Snapshots | null} */
        this.snapshots = null;
        /** @type {Dataset[] | null} */
        this.datasets = null;
        this.listed = { time: -Infinity, summary: "" };
        this.isAsking = false;
        this.isListing = false;
        this.isClosed = false;
        this.hasLooked = false;
        showOnly(el("p", {}, "Loading…"));
    }

    /** @returns {Promise<void>} */
    refreshAll() {
        this.listed.time = -Infinity;
        this.hasLooked = false;
        return this.refresh();
    }

    /** A look at a pool that is not mounted wakes its disks, and so is not repeated unasked. @returns {Promise<void>} */
    async refresh() {
        if (this.isAsking || (this.hasLooked && !this.known.mounted)) return;
        this.isAsking = this.hasLooked = true;
        const silence = setTimeout(() => this.showInstead("warn", "The pool has not answered yet", "A disk may be hanging, or waking up."), SILENT_AFTER_MS);
        try {
            /** @type {Status | Locked} */
            const status = await regenctl(["status"], (this.known.mounted ? [this.known.mountpoint] : this.known.disks).map(real));
            if (status.state === "locked") this.showInstead("warn", "The pool is locked", `It is encrypted, and not mounted. In a terminal, this asks for its passphrase: mount ${this.known.mountpoint}`);
            else this.render(status);
        } catch (error) {
            if (admin.allowed === false) this.showInstead("warn", "This needs administrative access", ["Turn it on at the top of Cockpit.", el("small", {}, reason(error))]);
            else this.showInstead("bad", "The pool cannot be reached", capital(reason(error)));
        }
        clearTimeout(silence);
        this.isAsking = false;
    }

    /** @param {Tone} tone @param {string} title @param {Content} text @returns {void} */
    showInstead(tone, title, text) {
        if (this.isClosed) return;
        [this.snapshots, this.datasets, this.listed.time] = [null, null, -Infinity];
        showOnly(verdict(tone, title, el("p", {}, text), button("Look again", () => void this.refreshAll())));
    }

    /** @param {Status} status @returns {void} */
    render(status) {
        if (this.isClosed) return;
        const pool = this.known.mounted ? this.pool : null;
        show(byId("health"), health(status, pool));
        show(byId("disks"), disks(status, pool));
        show(byId("replicas"), replicas(status.replicas));
        if (!pool) return;
        this.jobs.observe(status.jobs);
        show(byId("jobs"), this.jobs.render(status.jobs, pool));
        if (this.datasets) show(byId("space"), space(status, this.datasets, pool));
        const summary = JSON.stringify([status.state, status.snapshots, status.newest_snapshot_unix, status.jobs.length, status.disks.map(disk => disk.state)]);
        if (!this.isListing && (summary !== this.listed.summary || performance.now() - this.listed.time > LISTS_EVERY_MS)) {
            this.listed = { time: performance.now(), summary };
            void this.fetchLists(status);
        }
    }

    /** @param {Status} status @returns {Promise<void>} */
    async fetchLists(status) {
        this.isListing = true;
        const snapshots = this.snapshots ??= new Snapshots(this.pool, byId("snapshots"));
        const isWanted = () => !this.isClosed && this.snapshots === snapshots;
        /** @param {string} id @returns {(error: unknown) => void} */
        const failure = id => error => isWanted() && show(byId(id), [heading(capital(id)), notice("bad", capital(reason(error)))]);
        /** @type {[Promise<{ datasets: Dataset[] }>, Promise<{ events: PoolEvent[] }>]} */
        const [usage, record] = [this.pool.ask(["usage"]), this.pool.ask(["events"])];
        await Promise.all([
            record.then(({ events }) => isWanted() && this.events.render(events), failure("events")),
            usage.then(({ datasets }) => {
                if (!isWanted()) return;
                this.datasets = datasets;
                show(byId("space"), space(status, datasets, this.pool));
                snapshots.offer(datasets);
            }, failure("space")).then(() => snapshots.load()),
        ]);
        this.isListing = false;
    }
}
