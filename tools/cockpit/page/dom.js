// Building the page from nodes. No text is ever read as HTML.

/** @param {Content} content @returns {(Node | string)[]} */
function flat(content) {
    return Array.isArray(content) ? content.flatMap(flat) : content ? [content] : [];
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Record<string, string | false | undefined>} attributes
 * @param {Content[]} children
 * @returns {HTMLElementTagNameMap[K]}
 */
export function el(tag, attributes, ...children) {
    const element = document.createElement(tag);
    for (const [name, value] of Object.entries(attributes))
        if (typeof value === "string") element.setAttribute(name, value);
    element.append(...flat(children));
    return element;
}

/**
 * @param {string} label
 * @param {() => void} action
 * @param {{ about?: string, look?: string | false, isOff?: boolean }} options `about` tells it from others with its label
 * @returns {HTMLButtonElement}
 */
export function button(label, action, { about, look, isOff } = {}) {
    // One that is off stays in the order of tabs, so that the focus is not lost with the last page of a list.
    const element = el("button", { type: "button", class: look, "aria-label": about ? `${label} ${about}` : label, "aria-disabled": isOff && "true" }, label);
    if (!isOff) element.addEventListener("click", action);
    return element;
}

/** @param {string} title @param {Content[]} controls @returns {HTMLElement} */
export function heading(title, ...controls) {
    return el("div", { class: "heading" }, el("h2", {}, title), controls);
}

/** @param {Tone} tone @param {Content} text @returns {HTMLElement} */
export function notice(tone, text) {
    return el("div", { class: `notice ${tone}` }, text);
}

/** @param {string[]} columns @param {Content[][]} rows @returns {HTMLElement} */
export function table(columns, rows) {
    const head = columns.map(name => el("th", { scope: "col" }, name || el("span", { class: "unseen" }, "Actions")));
    const body = rows.map(row => el("tr", {}, row.map((cell, index) => el("td", { "data-label": columns[index] }, el("div", {}, cell)))));
    return el("table", {}, el("thead", {}, el("tr", {}, head)), el("tbody", {}, body));
}

/** @param {number} share from 0 to 1 @param {string} look @returns {HTMLElement} */
export function slice(share, look) {
    const element = el("div", { class: look });
    element.style.width = `${(100 * Math.min(1, share || 0)).toFixed(1)}%`;
    return element;
}

/** @param {number} share @param {string} label @param {"meter" | "progressbar"} role @returns {HTMLElement} */
export function bar(share, label, role) {
    const attributes = { class: "bar", role, "aria-label": label, "aria-valuenow": String(Math.floor(100 * Math.min(1, share || 0))) };
    return el("div", attributes, slice(share, role === "meter" && share >= 0.9 ? "warn" : ""));
}

/** @param {string[]} items @param {number} most @returns {Content} */
export function list(items, most) {
    const rest = items.length > most && el("li", {}, `and ${(items.length - most).toLocaleString("en")} more`);
    return items.length > 0 && el("ul", {}, items.slice(0, most).map(item => el("li", {}, item)), rest);
}

/** @param {string} id @returns {HTMLElement} */
export function byId(id) {
    const element = document.getElementById(id);
    if (!element) throw new Error(`the page has no ${id}`);
    return element;
}

/**
 * Replaces only the parts that differ, so that focus and selected text stay. A button must depend on no more than its
 * label says, or look it up when it is pressed.
 * @param {Element} parent
 * @param {Content} content
 * @returns {void}
 */
export function show(parent, content) {
    const focused = parent.contains(document.activeElement) && document.activeElement?.getAttribute("aria-label");
    patch(parent, flat(content).map(node => typeof node === "string" ? new Text(node) : node));
    if (focused && !parent.contains(document.activeElement))
        [...parent.querySelectorAll("button")].find(other => other.getAttribute("aria-label") === focused)?.focus();
}

/** @param {Node} parent @param {Node[]} nodes @returns {void} */
function patch(parent, nodes) {
    while (parent.childNodes.length > nodes.length) parent.lastChild?.remove();
    nodes.forEach((node, index) => {
        const old = parent.childNodes[index];
        if (!old) parent.appendChild(node);
        else if (old instanceof Element && old.cloneNode().isEqualNode(node.cloneNode())) patch(old, [...node.childNodes]);
        else if (!old.isEqualNode(node)) old.replaceWith(node);
    });
}

/** @param {string} text for screen readers @returns {void} */
export function announce(text) {
    show(byId("announcement"), text);
}
