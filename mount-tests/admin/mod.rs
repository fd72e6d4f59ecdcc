//! The admin's side: what has happened, which drive it is, being told, knowing beforehand, and moving in.

mod advice;
mod drives;
mod forecasts;
mod history;
mod importing;
mod moving;
mod runbook;
mod telling;

use serde_json::Value;

use crate::support::*;

/// The texts of the events of one kind.
fn events(pool: &Pool, kind: &str) -> Vec<String> {
    let all = pool.ctl(if pool.is_mounted() { "events mnt" } else { "events d0" }).exits(0);
    let of_kind = all["events"].as_array().unwrap().iter().filter(|event| event["kind"] == kind);
    of_kind.map(|event| event["text"].as_str().unwrap().to_owned()).collect()
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no count"))
}

/// Makes `bin/NAME` a shell script. It is copied, since another test's child may hold a file that is being written.
fn install(pool: &Pool, name: &str, script: &str) {
    std::fs::write(pool.root.join("script"), format!("#!/bin/sh\ncd '{}'\n{script}\n", pool.root.display()))
        .unwrap();
    shell(&pool.root, &format!("install -D script bin/{name}"));
}

/// With a daemon that finds those scripts first.
fn mount_with_scripts(pool: &mut Pool, options: &str) {
    let mut command = pool.command(REGENFS, "");
    command.env("PATH", format!("{}/bin:/usr/bin:/bin", pool.root.display()));
    pool.mount_by(command, options);
}

fn mounted(disks: usize, flags: &str, options: &str) -> (Pool, Files) {
    let mut pool = Pool::new(disks, flags);
    pool.mount(options);
    let files = Files::mixed(&pool.mnt, 3 * MIB);
    pool.sync();
    (pool, files)
}
