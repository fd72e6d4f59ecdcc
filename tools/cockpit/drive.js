// Uses the page in Chromium as an admin would, on the sample pool of `demo`. `check` runs this.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "playwright-core";

const [PORT, OTHER_PORT] = [9099, 9098];
const SNAPSHOTS = process.env.REGENFS_FULL === "1" ? 10_000 : 120;
/** It would run if it were ever taken for HTML, or for words of a shell. */
const HOSTILE = "-<img src=x onerror=alert(1)> $(touch hit) 'q' \\ 100%";

const scratch = mkdtempSync(`${tmpdir()}/page-`);
process.env.LIBMOUNT_FSTAB = `${scratch}/fstab`;
const demo = spawn("./demo", [String(PORT)], { stdio: ["ignore", "pipe", "inherit"] });
const servers = [/** @type {import("node:child_process").ChildProcess} */ (demo)];
let root = "";
for await (const line of createInterface(demo.stdout))
    if ((root = /rm -r (\S+)\/disk3/.exec(line)?.[1] ?? "")) break;
assert(root, "the demo has not started");
process.env.PATH = `${root}/bin:${process.env.PATH}`;

/** @param {string} script @param {string[]} words @returns {string} */
const sh = (script, ...words) => execFileSync("bash", ["-ec", script, "bash", ...words], { cwd: root, encoding: "utf8", stdio: "pipe" });

const flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"];
const browser = await chromium.launch({ executablePath: sh("command -v chromium").trim(), args: flags });
const tab = await browser.newPage({ viewport: { width: 1380, height: 1240 }, locale: "en-GB" });
tab.setDefaultTimeout(45_000);
const page = tab.frameLocator('iframe[name$="/regenfs"]');
const dialog = page.getByRole("dialog");
/** @type {string[]} */
const faults = [];
tab.on("pageerror", error => error.stack?.includes("/regenfs/") && faults.push(error.stack));
tab.on("dialog", alert => faults.push(alert.message()));
tab.on("console", message => message.type() === "error" && message.location().url.includes("/regenfs/") && faults.push(message.text()));

/** @param {string} name */
const card = name => page.getByRole("region", { name });
/** @param {string} name @param {string | RegExp} text @returns {Promise<void>} */
const shows = (name, text) => card(name).filter({ hasText: text }).waitFor();
/** @param {string | RegExp} text @returns {Promise<void>} */
const asks = text => dialog.filter({ hasText: text }).waitFor();
/** @param {string} name @returns {Promise<void>} */
const press = name => page.getByRole("button", { name, exact: true }).last().click();

/** @param {number} port @returns {Promise<void>} */
async function open(port) {
    for (let tries = 0; !await fetch(`http://127.0.0.1:${port}/ping`).catch(() => null); tries++) {
        assert(tries < 600, "Cockpit has not started");
        await sleep(100);
    }
    await tab.goto(`http://127.0.0.1:${port}/regenfs`);
}

/** Goes there by the Tab key alone, and presses Enter. @param {string} name @returns {Promise<void>} */
async function pressByKeys(name) {
    const wanted = page.getByRole("button", { name, exact: true }).last();
    await wanted.waitFor();
    for (let presses = 0; !await wanted.evaluate(button => document.hasFocus() && button === document.activeElement); presses++) {
        assert(presses < 80, `the keyboard does not reach ${name}`);
        await tab.keyboard.press("Tab");
    }
    await tab.keyboard.press("Enter");
}

/** @type {Record<string, () => Promise<void>>} */
const steps = {
    async "a sound pool shows its drives, space, snapshots, replica and events"() {
        await open(PORT);
        await shows("Health", "The data is safe: any 2 disks can be lost");
        await shows("Disks", /serial SAMPLE-\d+ · \/dev\/loop\d+ · SMART passed/);
        await shows("Space", /\/films: 72.0\sMiB.*Only in snapshots: 16.0\sMiB/);
        await shows("Snapshots", "before-tidying");
        await shows("Replicas", "Up to date");
        await shows("Events", "found no error");
    },
    async "a dead disk is named, and replaced by keyboard"() {
        const serial = JSON.parse(sh("regenctl status pool --json")).disks[2].serial;
        sh("xfs_io -x -c shutdown disk3");
        await shows("Health", "Degraded");
        await shows("Events", "out of service");
        if (process.argv[2]) await tab.screenshot({ path: process.argv[2] });
        await pressByKeys(`Replace the lost disk ${root}/disk3/pool`);
        await asks(`Serial number${serial}`);
        await pressByKeys("Next");
        await dialog.getByRole("textbox").fill(`${root}/pool/inside`);
        await tab.keyboard.press("Enter");
        await asks("overlaps the pool's own mount point");
        await dialog.getByRole("textbox").fill(`${root}/new/pool`);
        await tab.keyboard.press("Enter");
        await asks(/This writes \d\d\.\d\sMiB.*can lose 2 disks/);
        assert.equal(sh("ls new"), "lost+found\n");
        await pressByKeys("Start the rebuild");
        await shows("Health", "The data is safe: any 2 disks");
        await shows("Events", "the rebuild job has finished");
        sh("regenctl scrub pool --check; ls new/pool/shards");
    },
    async "a job shows its speed and time, and can be steered"() {
        sh("regenctl scrub pool --no-wait --rate 12M");
        await shows("Jobs", /Scrub.*MiB\/s.*minute/);
        await press("Cancel all jobs");
        await asks("stays done");
        await press("Cancel all jobs");
        await card("Jobs").waitFor({ state: "hidden" });
        await press("Scrub");
        await press("Start");
        await dialog.waitFor({ state: "hidden" });
        await shows("Events", /a scrub has checked.*was cancelled/);
    },
    async "names stay text, in a dataset with a quota"() {
        await press("New dataset");
        await dialog.getByLabel("Folder").fill(HOSTILE);
        await press("Create");
        const shown = `/${HOSTILE.replace("\\", "\\\\")}`;
        await press(`Set quota of ${shown}`);
        await dialog.getByRole("textbox").fill("lots");
        await press("Set");
        await asks("a size above zero");
        await dialog.getByRole("textbox").fill("3M");
        await press("Set");
        await shows("Space", /3.0\sMiB/);
        assert.equal(JSON.parse(sh('regenctl get "pool/$1" --json', HOSTILE)).quota, 3 << 20);
        assert.equal(await page.locator("img").count(), 0);
    },
    async "a snapshot is taken, restored and deleted, and each cost comes first"() {
        await card("Snapshots").getByLabel("Dataset").selectOption("/documents");
        await press("Take a snapshot");
        await dialog.getByRole("textbox").fill("draft");
        await press("Take it");
        await shows("Snapshots", "draft");
        writeFileSync(`${root}/pool/documents/letter.txt`, "spoilt");
        await press("Restore draft");
        await press("Show what changes");
        await asks("modified: /documents/letter.txt");
        assert.equal(readFileSync(`${root}/pool/documents/letter.txt`, "utf8"), "spoilt");
        await press("Restore");
        await asks("is in the snapshot");
        await tab.keyboard.press("Escape");
        assert.equal(readFileSync(`${root}/pool/documents/letter.txt`, "utf8"), "Dear all\n");
        await card("Snapshots").getByLabel("Dataset").selectOption("/");
        await press("Delete before-tidying");
        await asks(/frees 16.0\sMiB/);
        sh("ls pool/.snapshots/before-tidying");
        await press("Delete");
        await dialog.waitFor({ state: "hidden" });
        sh("! ls pool/.snapshots/before-tidying");
    },
    async "many snapshots come a page at a time"() {
        sh('seq -f "many-%g" "$1" | xargs -n1 regenctl snapshot create pool >/dev/null', String(SNAPSHOTS));
        await shows("Snapshots", `many-${SNAPSHOTS}`);
        assert.equal(await card("Snapshots").locator("tbody tr").count(), 10);
        await press("Older");
        await shows("Snapshots", "11 to 20 of");
        await card("Snapshots").getByRole("searchbox").fill("tidy");
        await page.getByRole("button", { name: "Restore tidy" }).waitFor();
    },
    async "it follows Cockpit into the dark, and fits a phone"() {
        const ground = () => page.locator("body").evaluate(body => getComputedStyle(body).backgroundColor);
        assert.equal(await ground(), "rgb(240, 240, 240)");
        await tab.evaluate(() => localStorage.setItem("shell:style", "dark"));
        await page.locator("html.dark").waitFor();
        assert.equal(await ground(), "rgb(21, 21, 21)");
        await tab.setViewportSize({ width: 360, height: 740 });
        assert.equal(await page.locator("html").evaluate(html => html.scrollWidth - html.clientWidth), 0);
        await tab.setViewportSize({ width: 1380, height: 1010 });
    },
    async "of several pools, a locked one says so"() {
        sh("install -m600 <(echo secret) key; mkdir safe; regenctl create --encrypt --key-file key s0 s1");
        writeFileSync(`${scratch}/fstab`, `regenfs:${root}/s0,${root}/s1 ${root}/safe fuse.regenfs defaults 0 0\n`);
        await page.getByRole("link", { name: `${root}/safe` }).click();
        await shows("Health", "The pool is locked");
        assert.equal(await card("Disks").isVisible(), false);
        await page.getByRole("link", { name: `${root}/pool` }).click();
        await shows("Health", "The data is safe");
        rmSync(`${scratch}/fstab`);
    },
    async "somebody who is no admin is told what is missing"() {
        servers.push(spawn("./serve", [String(OTHER_PORT), "setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "env", "HOME=/nonexistent"], { stdio: "ignore" }));
        await open(OTHER_PORT);
        await shows("Health", "This needs administrative access");
        await open(PORT);
    },
    async "a dead daemon is not shown as safe, and neither is no pool"() {
        sh("regenctl unmount pool");
        await shows("Health", "There is no pool");
        const daemon = spawn("regenfs", ["-f", "disk1/pool", "pool"], { cwd: root, stdio: "ignore" });
        servers.push(daemon);
        await shows("Health", "The data is safe");
        daemon.kill("SIGKILL");
        await shows("Health", "The pool cannot be reached");
        assert.equal(await card("Disks").isVisible(), false);
    },
};

try {
    for (const [name, step] of Object.entries(steps)) {
        await step();
        assert.deepEqual(faults, []);
        console.log(`ok: ${name}`);
    }
} catch (error) {
    console.error(faults, await page.locator("body").innerText({ timeout: 2000 }).catch(() => "There is no page."));
    throw error;
} finally {
    await browser.close();
    for (const server of servers.reverse().filter(one => one.exitCode === null && one.signalCode === null)) {
        server.kill();
        await once(server, "exit");
    }
    rmSync(scratch, { recursive: true });
}
