// Figures as people read them.

/** @param {number} bytes @returns {string} */
export function size(bytes) {
    const power = Math.min(6, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
    return power === 0 ? `${Math.round(bytes)}\u00a0B` : `${(bytes / 1024 ** power).toFixed(1)}\u00a0${"KMGTPE"[power - 1]}iB`;
}

/** @param {number} number @param {string} noun @returns {string} */
export function count(number, noun) {
    return `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
}

/** @param {number} seconds @returns {string} */
export function roughly(seconds) {
    if (seconds < 90) return "a minute or less";
    if (seconds < 5400) return `about ${Math.round(seconds / 60)} minutes`;
    return seconds < 172800 ? `about ${Math.round(seconds / 3600)} hours` : `about ${Math.round(seconds / 86400)} days`;
}

/** @param {number} unix @returns {string} in the browser's time zone */
export function date(unix) {
    return new Date(unix * 1000).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
}

/** @param {string} text @returns {string} */
export function capital(text) {
    return text.charAt(0).toUpperCase() + text.slice(1);
}

/** @param {unknown} error @returns {string} */
export function reason(error) {
    return error instanceof Error ? error.message : String(error);
}
