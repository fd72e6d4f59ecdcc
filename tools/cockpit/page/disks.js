// The disks with their drives, and replacing one.

import { converse, costs, field } from "./dialog.js";
import { bar, button, el, heading, table } from "./dom.js";
import { real } from "./regenctl.js";
import { capital, count, date, roughly, size } from "./words.js";

/** @typedef {import("./regenctl.js").Pool} Pool */

/** @param {Disk} disk @returns {boolean} */
export function isLost(disk) {
    return (disk.state === "missing" || disk.state === "failed") && !disk.vacated && !disk.leaving;
}

/** @param {Disk} disk @returns {Drive[]} */
function drivesOf(disk) {
    return [disk, ...disk.other_drives].filter(drive => drive.device !== null);
}

/** @param {Disk} disk @param {Drive} drive @returns {string} Another drive may have a lost one's device by now. */
function device(disk, drive) {
    return `${disk.free_bytes === null ? "was " : ""}${drive.device}`;
}

/** @param {Disk} disk @returns {Content} */
function drives(disk) {
    return drivesOf(disk).map(drive => {
        const smart = disk.free_bytes === null ? null : drive.smart;
        const details = [
            drive.serial && `serial ${drive.serial}`,
            drive.model && device(disk, drive),
            smart?.healthy && "SMART passed",
            typeof smart?.temperature_celsius === "number" && `${smart.temperature_celsius}\u00a0°C`,
        ];
        return [drive.model ?? device(disk, drive), el("small", {}, details.filter(Boolean).join(" · ")), drive.ailment && el("small", { class: "bad" }, capital(drive.ailment))];
    });
}

/** @param {Disk} disk @returns {string[]} */
function errors(disk) {
    /** @type {[number, string][]} */
    const counts = [[disk.read_errors, "read error"], [disk.write_errors, "write error"], [disk.checksum_errors, "checksum error"], [disk.outages, "outage"]];
    return counts.filter(([number]) => number > 0).map(([number, noun]) => count(number, noun));
}

/** @param {Disk} disk @param {Pool | null} pool @returns {Content[]} */
function row(disk, pool) {
    const tone = disk.state === "online" || disk.state === "spare" ? "good" : isLost(disk) ? "bad" : "warn";
    const roles = [disk.fast && "fast", disk.domain && `in ${disk.domain}`, disk.leaving && "leaving", disk.vacated && "replaced by spare space"];
    const held = disk.shard_bytes + disk.cached_bytes;
    const counted = errors(disk);
    const canBeCleared = disk.free_bytes !== null && (counted.length > 0 || disk.ailment !== null);
    return [
        [disk.path, el("small", {}, roles.filter(Boolean).join(" · ")), disk.warning && el("small", { class: "warn" }, capital(disk.warning))],
        [
            el("span", { class: `whole ${tone}` }, capital(disk.state)),
            disk.detail && el("small", {}, disk.detail),
            disk.free_bytes === null && disk.since_unix !== null && el("small", {}, `since ${date(disk.since_unix)}`),
        ],
        drives(disk),
        counted.length > 0 ? counted.map(text => el("div", {}, el("span", { class: "whole warn" }, text))) : "None",
        disk.free_bytes !== null && [
            bar(held / (held + disk.free_bytes), `Fill of ${disk.path}`, "meter"),
            el("small", { class: "whole" }, `${size(disk.free_bytes)} free`),
        ],
        pool && el("div", { class: "controls" },
            canBeCleared && button("Clear", () => void clear(pool, disk.path), { about: disk.path }),
            !disk.leaving && disk.state !== "spare" && button("Replace", () => void replace(pool, disk.path), { about: disk.path })),
    ];
}

/** @param {Status} status @param {Pool | null} pool @returns {Content} */
export function disks(status, pool) {
    return [heading("Disks"), table(["Disk", "State", "Drive", "Errors", "Fill", ""], status.disks.map(disk => row(disk, pool)))];
}

/** @param {Pool} pool @param {string} path @returns {Promise<void>} */
function clear(pool, path) {
    const title = `Clear the counts of ${path}`;
    return converse(title, () => ({
        title,
        body: el("p", {}, "Its errors and outages count from zero again, and its drive's bad sectors are accepted as they are. The events keep the old counts."),
        button: "Clear",
        go: () => pool.change(["clear", `--disk=${real(path)}`]).then(() => {}),
    }));
}

/** @param {Pool} pool @param {string} title @param {string} place @param {string[]} flags @returns {Promise<Step>} */
async function startRebuild(pool, title, place, flags) {
    /** @type {Forecast} */
    const forecast = await pool.ask(["rebuild", "--dry-run", ...flags]);
    const afterwards = `Afterwards the pool has ${size(forecast.available_bytes)} free, and can lose ${count(forecast.can_lose, "disk")}.`;
    return {
        title,
        body: [el("p", {}, `This writes ${size(forecast.bytes_to_move)} to ${place}, in ${roughly(forecast.seconds)}. The pool stays in use. ${afterwards}`), costs(forecast)],
        button: "Start the rebuild",
        isDangerous: forecast.warnings.length > 0,
        go: () => pool.change(["rebuild", "--no-wait", ...flags]).then(() => {}),
    };
}

/** @param {Pool} pool @returns {Promise<void>} */
export function rebuildIntoSpareSpace(pool) {
    const title = "Rebuild into spare space";
    return converse(title, () => startRebuild(pool, title, "the other disks", []));
}

/** @param {Disk} disk @returns {Content} */
function identity(disk) {
    /** @type {(string | null)[][]} */
    const facts = drivesOf(disk).flatMap(drive => [["Model", drive.model], ["Serial number", drive.serial], ["Device", device(disk, drive)]]);
    facts.push(["Filesystem", disk.filesystem_uuid], ["Path", disk.path]);
    return el("dl", {}, facts.filter(fact => fact[1]).map(([name, value]) => [el("dt", {}, name), el("dd", {}, value)]));
}

/** @param {Pool} pool @param {string} path @returns {Promise<void>} */
export function replace(pool, path) {
    return converse(`Replace ${path}`, async () => {
        /** @type {Status} */
        const status = await pool.ask(["status"]);
        const disk = status.disks.find(other => other.path === path);
        if (!disk) throw new Error(`${path} is no disk of the pool any more`);
        const isHere = disk.free_bytes !== null;
        const spare = status.disks.find(other => other.state === "spare");
        /** @type {Step} */
        const newDisk = {
            title: "Step 2 of 3: the new disk",
            body: [
                el("p", {}, isHere
                    ? "Put a filesystem on the new drive, mount it, and give it a line in /etc/fstab. Cockpit's Storage page can do all that."
                    : "Unmount the old drive. Put a filesystem on the new one, mount it in the same place, and change that line of /etc/fstab. Cockpit's Storage page can do all that."),
                field("onto", "An empty folder on it", { value: spare ? real(spare.path) : isHere ? "" : real(path), hint: "It is made if need be.", isNeeded: true }),
            ],
            button: "Next",
            go: async ({ onto = "" }) => {
                if (!/^(\/|ssh:\/\/|s3:\/\/)/.test(onto)) throw new Error("give the whole path, beginning with /");
                return startRebuild(pool, "Step 3 of 3: the rebuild", onto, [`--disk=${real(path)}`, `--onto=${onto}`]);
            },
        };
        const advice = isHere
            ? "This disk can still be read. Leave it in until the page no longer lists it, so that the pool keeps all its protection."
            : "Look at this drive's cables first: a disk that comes back is taken in again by itself. If it is dead, take it out. Go by the serial number on its label.";
        return { title: "Step 1 of 3: the old drive", body: [el("p", {}, advice), identity(disk)], button: "Next", go: async () => newDisk };
    });
}
