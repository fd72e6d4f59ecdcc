// Which pool is shown, and in which colours.

import { byId, el, heading, show } from "./dom.js";
import { verdict } from "./health.js";
import { regenctl } from "./regenctl.js";
import { admin, PoolView, showOnly } from "./view.js";
import { capital, reason } from "./words.js";

const EVERY_MS = 2000;

/** @type {PoolView | null} */
let view = null;
let isFinding = false;

/** @param {KnownPool | undefined} known @returns {void} */
function turnTo(known) {
    if (JSON.stringify(known) === JSON.stringify(view?.known)) return;
    if (view) view.isClosed = true;
    view = known ? new PoolView(known) : null;
}

/** @returns {Content} */
function noPool() {
    return [
        heading("There is no pool on this machine"),
        el("p", {}, "Mount a filesystem for each disk. Then make a pool of them in a terminal, mount it, and it appears here:"),
        ["regenctl create /disks/{a,b,c,d}/pool", "regenfs /disks/{a,b,c,d}/pool /srv/pool"].map(line => el("p", {}, el("code", {}, line))),
    ];
}

/** @returns {Promise<void>} */
async function tick() {
    if (isFinding || cockpit.hidden) return;
    isFinding = true;
    try {
        /** @type {{ pools: KnownPool[] }} */
        const { pools } = await regenctl(["pools"], []);
        const named = (/** @type {string | undefined} */ point) => pools.find(pool => pool.mountpoint === point);
        const chosen = named(cockpit.location.options.pool) ?? named(view?.known.mountpoint) ?? pools[0];
        show(byId("pools"), pools.map(pool =>
            el("a", { href: `#${cockpit.location.encode([], { pool: pool.mountpoint })}`, "aria-current": pool === chosen && "page" }, pool.mountpoint)));
        turnTo(chosen);
        if (view) void view.refresh();
        else showOnly(noPool());
    } catch (error) {
        turnTo(undefined);
        showOnly(verdict("bad", "The pools cannot be listed", el("p", {}, capital(reason(error)))));
    }
    isFinding = false;
}

const prefersDark = matchMedia("(prefers-color-scheme: dark)");

/** Cockpit's own menu keeps its choice there. @returns {void} */
function takeColours() {
    const style = localStorage.getItem("shell:style") ?? "auto";
    document.documentElement.classList.toggle("dark", style === "dark" || (style === "auto" && prefersDark.matches));
}

takeColours();
prefersDark.addEventListener("change", takeColours);
addEventListener("storage", takeColours);
admin.addEventListener("changed", () => void view?.refreshAll());
cockpit.addEventListener("visibilitychange", () => void tick());
cockpit.addEventListener("locationchanged", () => void tick());
setInterval(() => void tick(), EVERY_MS);
void tick();
