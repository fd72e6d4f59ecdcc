//! Datasets, their quotas, restores, and their replicas.

mod borders;
mod quotas;
mod replicas;
mod restores;
mod shares;

use serde_json::{Value, json};

use crate::support::*;

fn mounted(flags: &str) -> Pool {
    let mut pool = Pool::new(3, flags);
    pool.mount("");
    pool
}

/// With `fails TEXT COMMAND`, for one that must fail and say so.
#[track_caller]
fn script(pool: &Pool, script: &str) -> String {
    pool.script(&format!("fails() {{ local said; if said=$(\"${{@:2}}\" 2>&1); then exit 1; fi; grep -q -- \"$1\" <<<\"$said\" || {{ echo \"$said\"; exit 1; }}; }}\n{script}"))
}

/// One field of each object in a list of what a command prints.
#[track_caller]
fn column(pool: &Pool, words: &str, list: &str, field: &str) -> Value {
    pool.ctl(words).exits(0)[list].as_array().unwrap().iter().map(|one| one[field].clone()).collect()
}

fn snapshots_of(pool: &Pool, place: &str) -> Value {
    column(pool, &format!("snapshot list {place}"), "snapshots", "name")
}
