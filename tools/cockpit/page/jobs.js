// The jobs, with their speed as this page has seen it.

import { converse } from "./dialog.js";
import { bar, button, el, heading, notice, table } from "./dom.js";
import { capital, roughly, size } from "./words.js";

/** @typedef {import("./regenctl.js").Pool} Pool */

const MEAN_OVER_MS = 30_000;

export class Jobs {
    constructor() {
        /** @type {Map<string, { time: number, bytes: number }[]>} */
        this.samples = new Map();
    }

    /** @param {Job[]} jobs @returns {void} */
    observe(jobs) {
        const time = performance.now();
        this.samples = new Map(jobs.filter(job => job.state === "running").map(job => {
            const recent = (this.samples.get(job.kind) ?? []).filter(old => time - old.time < MEAN_OVER_MS && old.bytes <= job.bytes_done);
            return [job.kind, [...recent, { time, bytes: job.bytes_done }]];
        }));
    }

    /** @param {Job} job @returns {number} bytes a second, or 0 if that is not known */
    speed(job) {
        const samples = job.state === "running" ? this.samples.get(job.kind) ?? [] : [];
        const [first, last] = [samples[0], samples.at(-1)];
        return first && last && last.time - first.time > 500 ? 1000 * (last.bytes - first.bytes) / (last.time - first.time) : 0;
    }

    /** @param {Job[]} jobs @param {Pool} pool @returns {Content} */
    render(jobs, pool) {
        if (jobs.length === 0) return null;
        const rows = jobs.map(job => {
            const speed = this.speed(job);
            const progress = job.bytes_total > 0
                ? [bar(job.bytes_done / job.bytes_total, job.kind, "progressbar"), el("small", {}, `${size(job.bytes_done)} of ${size(job.bytes_total)}`)]
                : size(job.bytes_done);
            const left = speed > 0 && job.bytes_total > 0 ? capital(roughly((job.bytes_total - job.bytes_done) / speed)) : "–";
            return [capital(job.kind), capital(job.state), progress, speed > 0 ? `${size(speed)}/s` : "–", left];
        });
        const controls = [
            jobs.some(job => job.state === "paused") ? steer(pool, "resume") : steer(pool, "pause"),
            steer(pool, "cancel"),
        ];
        return [heading("Jobs", controls), table(["Job", "State", "Progress", "Speed", "Time left"], rows)];
    }
}

/** @param {Pool} pool @param {"pause" | "resume" | "cancel"} verb @returns {HTMLElement} */
function steer(pool, verb) {
    const title = `${capital(verb)} all jobs`;
    /** @returns {Promise<Step>} */
    async function step() {
        /** @type {Status} */
        const status = await pool.ask(["status"]);
        const stopsARebuild = verb !== "resume" && status.jobs.some(job => job.kind === "rebuild");
        return {
            title,
            body: stopsARebuild
                ? notice("warn", "This stops a rebuild. What it has not reached stays less protected until it goes on.")
                : el("p", {}, "What they have done stays done."),
            button: title,
            isDangerous: stopsARebuild,
            go: () => pool.change([verb]).then(() => {}),
        };
    }
    return button(capital(verb), () => void converse(title, step), { about: "all jobs" });
}
