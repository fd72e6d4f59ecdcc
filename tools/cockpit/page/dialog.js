// A dialog of one or more steps. A failure is shown in the step that has caused it.

import { button, el, notice } from "./dom.js";
import { capital, reason } from "./words.js";

/** @param {string} name @param {string} label @param {{ value?: string, hint?: string, isNeeded?: boolean }} options @returns {HTMLElement} */
export function field(name, label, { value, hint, isNeeded } = {}) {
    const input = el("input", { name, value, required: isNeeded && "", autocomplete: "off", autocapitalize: "off", spellcheck: "false" });
    return el("label", {}, label, input, hint && el("small", {}, hint));
}

/** @param {Reply} reply @returns {Content} */
export function costs(reply) {
    return reply.warnings.map(warning => notice("warn", warning));
}

/** @param {string} title @param {Content} body @returns {Step} */
export function lastWord(title, body) {
    return { title, body, button: "", go: async () => {} };
}

class Dialog {
    /** @param {string} title */
    constructor(title) {
        this.element = el("dialog", { "aria-labelledby": "dialog-title" });
        /** @type {{ form: HTMLFormElement, problem: HTMLElement }[]} */
        this.screens = [];
        this.isBusy = false;
        this.element.addEventListener("close", () => this.element.remove());
        document.body.append(this.element);
        this.enter(lastWord(title, el("p", {}, "Working this out…")));
        this.element.showModal();
    }

    /** @param {Step} step @returns {void} */
    enter(step) {
        const problem = el("div", { role: "alert" });
        const controls = [
            step.button && el("button", { type: "submit", class: step.isDangerous ? "danger" : "primary" }, step.button),
            step.button && this.screens.length > 0 && button("Back", () => this.back()),
            button(step.button ? "Cancel" : "Close", () => this.element.close()),
        ];
        const title = el("h2", { id: "dialog-title", tabindex: "-1" }, step.title);
        const form = el("form", {}, title, step.body, problem, el("div", { class: "controls" }, controls));
        form.addEventListener("submit", event => {
            event.preventDefault();
            void this.submit(step, form, problem);
        });
        this.screens.push({ form, problem });
        this.display(form);
    }

    /** The focus never begins on a button, so that a key which is held confirms nothing. @param {HTMLFormElement} form @returns {void} */
    display(form) {
        this.element.replaceChildren(form);
        (form.querySelector("input") ?? form.querySelector("h2"))?.focus();
    }

    /** @returns {void} */
    back() {
        if (this.isBusy) return;
        this.screens.pop();
        const earlier = this.screens.at(-1);
        if (earlier) this.display(earlier.form);
    }

    /** @param {Step} step @param {HTMLFormElement} form @param {HTMLElement} problem @returns {Promise<void>} */
    async submit(step, form, problem) {
        if (this.isBusy) return;
        this.isBusy = true;
        problem.replaceChildren(el("p", { class: "faint" }, "Working…"));
        try {
            const next = await step.go(Object.fromEntries([...form.querySelectorAll("input")].map(input => [input.name, input.value.trim()])));
            problem.replaceChildren();
            if (next) this.enter(next);
            else this.element.close();
        } catch (error) {
            // Somebody who has closed it meanwhile must still hear of this.
            if (this.element.open) problem.replaceChildren(notice("bad", capital(reason(error))));
            else void converse(step.title, () => Promise.reject(error));
        }
        this.isBusy = false;
    }
}

/** @param {string} title until the first step is known @param {() => Step | Promise<Step>} first @returns {Promise<void>} */
export async function converse(title, first) {
    const dialog = new Dialog(title);
    /** @type {Step} */
    let step;
    try {
        step = await first();
    } catch (error) {
        step = lastWord(title, notice("bad", capital(reason(error))));
    }
    dialog.screens.pop();
    dialog.enter(step);
}
