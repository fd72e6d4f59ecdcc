// Running `regenctl --json`, which is all that this page does to the machine. There is no shell in between.

/**
 * Undoes the escapes with which regenctl prints a name.
 * @param {string} shown
 * @returns {string}
 */
export function real(shown) {
    const encoded = shown.replace(/\\\\|\\x([0-9a-f]{2})|%/g, (all, /** @type {string | undefined} */ byte) =>
        byte ? `%${byte}` : all === "%" ? "%25" : "\\");
    try {
        return decodeURIComponent(encoded);
    } catch {
        throw new Error(`${shown} is not UTF-8, which Cockpit cannot pass on; use regenctl in a terminal`);
    }
}

/**
 * Gives the command's JSON, also if it exits with the state of a pool that is not well.
 * @template T
 * @param {string[]} command with its flags, each value joined to its flag by "="
 * @param {string[]} operands
 * @returns {Promise<T>}
 */
export async function regenctl(command, operands) {
    let output = "";
    const argv = ["regenctl", "--json", ...command, "--", ...operands];
    /** @type {SpawnError | null} */
    const failure = await new Promise(resolve => {
        cockpit.spawn(argv, { superuser: "try", err: "message" }).stream(text => { output += text; }).then(() => resolve(null), resolve);
    });
    if (failure?.problem === "not-found")
        throw new Error("regenctl is not installed on this machine");
    if (failure?.problem || !output.startsWith("{"))
        throw new Error(failure?.message.split("\n")[0]?.replace(/^error: (invalid value .*': )?/, "") || "regenctl has given no answer");
    const reply = JSON.parse(output);
    if (typeof reply.error === "string")
        throw new Error(reply.error);
    return reply;
}

/** A mounted pool. */
export class Pool {
    /**
     * @param {string} mountpoint as regenctl prints it
     * @param {() => void} onChange
     */
    constructor(mountpoint, onChange) {
        this.mountpoint = mountpoint;
        this.onChange = onChange;
    }

    /**
     * @template T
     * @param {string[]} command
     * @param {string[]} operands those after the pool
     * @returns {Promise<T>}
     */
    async ask(command, ...operands) {
        return regenctl(command, [real(this.mountpoint), ...operands]);
    }

    /**
     * @template T
     * @param {string[]} command
     * @param {string[]} operands
     * @returns {Promise<T>}
     */
    async change(command, ...operands) {
        try {
            return await this.ask(command, ...operands);
        } finally {
            this.onChange();
        }
    }
}
