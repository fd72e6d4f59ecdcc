// Where the space went, and the datasets.

import { converse, field } from "./dialog.js";
import { bar, button, el, heading, slice, table } from "./dom.js";
import { real } from "./regenctl.js";
import { size } from "./words.js";

/** @typedef {import("./regenctl.js").Pool} Pool */

const COLOURS = 6;
const MOST_ROWS = 200;

/** @param {Status} status @param {Dataset[]} datasets @returns {Content} */
function picture(status, datasets) {
    const largest = datasets.filter(dataset => dataset.own_bytes > 0).sort((a, b) => b.own_bytes - a.own_bytes);
    const parts = largest.slice(0, COLOURS).map((dataset, index) => {
        const name = dataset.path !== "/" ? dataset.path : datasets.length > 1 ? "Files in no dataset" : "Files";
        return { name, bytes: dataset.own_bytes, look: `part-${index}` };
    });
    parts.push({ name: "Other datasets", bytes: largest.slice(COLOURS).reduce((sum, dataset) => sum + dataset.own_bytes, 0), look: "part-rest" });
    parts.push({ name: "Only in snapshots", bytes: status.snapshot_bytes ?? datasets[0]?.snapshot_bytes ?? 0, look: "part-snapshots" });
    const shown = parts.filter(part => part.bytes > 0);
    // The parts count as `du` does. Together they get the room that they really take, compressed and shared.
    const scale = status.stored_bytes / (status.stored_bytes + status.available_bytes) / shown.reduce((sum, part) => sum + part.bytes, 0);
    const legend = [...shown, { name: "Free", bytes: status.available_bytes, look: "" }];
    return [
        el("div", { class: "bar picture", "aria-hidden": "true" }, shown.map(part => slice(part.bytes * scale, part.look))),
        el("ul", { class: "legend" }, legend.map(part => el("li", {}, el("i", { class: part.look }), `${part.name}: ${size(part.bytes)}`))),
    ];
}

/** @param {Status} status @param {Dataset[]} datasets @param {Pool} pool @returns {Content} */
export function space(status, datasets, pool) {
    const below = datasets.slice(1);
    const rows = below.slice(0, MOST_ROWS).map(dataset => [
        dataset.path,
        size(dataset.used_bytes),
        size(dataset.snapshot_bytes),
        dataset.quota === null ? "None" : [bar(dataset.used_bytes / dataset.quota, `Quota of ${dataset.path}`, "meter"), el("small", {}, size(dataset.quota))],
        !status.replica && el("div", { class: "controls" }, button("Set quota", () => void setQuota(pool, dataset.path), { about: `of ${dataset.path}` })),
    ]);
    const saved = status.used_bytes - status.stored_bytes;
    return [
        heading("Space", !status.replica && button("New dataset", () => void create(pool))),
        el("p", {}, `${size(status.stored_bytes)} used, ${size(status.available_bytes)} free.`, saved > 0 && ` Compression saves ${size(saved)}.`),
        picture(status, datasets),
        rows.length > 0 && table(["Dataset", "Files", "Snapshots", "Quota", ""], rows),
        below.length > MOST_ROWS && el("p", { class: "faint" }, `regenctl usage shows the other ${below.length - MOST_ROWS} datasets.`),
    ];
}

const QUOTA_HINT = "A size such as 500G. Leave it empty for none.";

/** @param {Pool} pool @returns {Promise<void>} */
function create(pool) {
    return converse("New dataset", () => ({
        title: "New dataset",
        body: [
            el("p", {}, "A dataset is a folder with its own snapshots and quota. A folder that exists can become one while it is in use."),
            field("path", `Folder in ${pool.mountpoint}`, { hint: "Such as photos, or home/anna.", isNeeded: true }),
            field("quota", "Quota", { hint: QUOTA_HINT }),
        ],
        button: "Create",
        go: async ({ path = "", quota }) => {
            const top = `${real(pool.mountpoint)}/`;
            await pool.change(["dataset", "create", `--path=${path.startsWith(top) ? path.slice(top.length) : path}`], ...(quota ? [`quota=${quota}`] : []));
        },
    }));
}

/** @param {Pool} pool @param {string} path @returns {Promise<void>} */
function setQuota(pool, path) {
    const title = `Quota of ${path}`;
    return converse(title, async () => {
        /** @type {{ datasets: Dataset[] }} */
        const { datasets: [dataset] } = await pool.ask(["usage", `--path=${real(path)}`]);
        const now = dataset?.quota ? `Its quota is ${size(dataset.quota)}.` : "It has no quota.";
        return {
            title,
            body: [el("p", {}, `Its files have ${size(dataset?.used_bytes ?? 0)}. ${now} A lower one deletes nothing, and stops new writes.`), field("quota", "Quota", { hint: QUOTA_HINT })],
            button: "Set",
            go: ({ quota }) => pool.change(["set", `--path=${real(path)}`], `quota=${quota || "none"}`).then(() => {}),
        };
    });
}
