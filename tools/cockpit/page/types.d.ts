// What the page uses of Cockpit, and of the JSON in docs/commands.md.

interface SpawnError { problem: string | null; exit_status: number | null; message: string }

interface Spawned {
    stream(handler: (text: string) => void): Spawned;
    then(done: () => void, failed: (error: SpawnError) => void): void;
}

declare const cockpit: {
    spawn(argv: string[], options: { superuser: "try"; err: "message" }): Spawned;
    permission(options: { admin: true }): { allowed: boolean | null; addEventListener(name: "changed", handler: () => void): void };
    hidden: boolean;
    addEventListener(name: "visibilitychange" | "locationchanged", handler: () => void): void;
    location: { options: Record<string, string | undefined>; encode(path: string[], options: Record<string, string>): string };
};

interface Reply { warnings: string[] }

interface KnownPool { mountpoint: string; mounted: boolean; disks: string[] }

interface Smart {
    healthy: boolean | null;
    temperature_celsius: number | null;
    reallocated_sectors: number | null;
    pending_sectors: number | null;
    media_errors: number | null;
}

interface Drive { device: string | null; model: string | null; serial: string | null; smart: Smart | null; ailment: string | null }

interface Disk extends Drive {
    path: string;
    state: "online" | "missing" | "stale" | "failed" | "rebuilding" | "spare" | "offline";
    detail: string | null;
    warning: string | null;
    domain: string | null;
    fast: boolean;
    leaving: boolean;
    vacated: boolean;
    read_errors: number;
    write_errors: number;
    checksum_errors: number;
    shard_bytes: number;
    cached_bytes: number;
    free_bytes: number | null;
    other_drives: Drive[];
    filesystem_uuid: string | null;
    since_unix: number | null;
    outages: number;
    would_restore_files: number | null;
}

interface Job { kind: string; state: "running" | "waiting" | "paused"; bytes_done: number; bytes_total: number }

interface Replica {
    place: string;
    last_success_unix: number | null;
    last_error: string | null;
    behind: boolean;
    displaced: boolean;
    can_lose: number | null;
    available_bytes: number | null;
}

interface Status extends Reply {
    state: "healthy" | "degraded" | "rebuilding" | "failed";
    mountpoint: string | null;
    code: string;
    data: number;
    parity: number;
    can_lose: number;
    next: string | null;
    read_only: string | null;
    replica: boolean;
    encrypted: boolean;
    commit_stalled_seconds: number | null;
    used_bytes: number;
    stored_bytes: number;
    available_bytes: number;
    snapshot_bytes: number | null;
    spare_space: number;
    undrained_bytes: number;
    as_of_unix: number | null;
    snapshots: number;
    newest_snapshot_unix: number | null;
    files: number | null;
    whole_files: number | null;
    lost_files: string[];
    troubles: { kind: string; text: string }[];
    disks: Disk[];
    jobs: Job[];
    replicas: Replica[];
    last_scrub: { finished_unix: number; errors_found: number; errors_repaired: number } | null;
}

interface Locked { state: "locked" }

interface Dataset { path: string; used_bytes: number; own_bytes: number; snapshot_bytes: number; quota: number | null; snapshots: string }

interface Snapshot { name: string; created_unix: number; origin: string; held: boolean; held_by_user: boolean; held_for: string[] }

interface PoolEvent { number: number; time_unix: number; kind: string; disk: string | null; text: string }

interface Forecast extends Reply { bytes_to_move: number; seconds: number; available_bytes: number; can_lose: number }

type Tone = "good" | "warn" | "bad";

/** Whatever is falsy is left out. A string is always text. */
type Content = Node | string | false | null | undefined | Content[];

/** One screen of a dialog. Its button leads to the next, or ends the dialog. */
interface Step {
    title: string;
    body: Content;
    button: string;
    isDangerous?: boolean;
    go(fields: Record<string, string>): Promise<Step | void>;
}
