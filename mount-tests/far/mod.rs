//! Disks on other machines, through a real sshd.

mod computing;
mod links;
mod reaching;

use serde_json::Value;

use crate::support::*;

fn mounted(disks: usize, flags: &str, options: &str) -> Pool {
    let mut pool = Pool::blank_over_ssh(disks).created(flags);
    pool.mount(options);
    pool
}

fn url(pool: &Pool, index: usize) -> String {
    pool.disks[index].display().to_string()
}

fn disks(pool: &Pool) -> Vec<Value> {
    pool.status()["disks"].as_array().unwrap().clone()
}

#[track_caller]
fn assert_no_disk_is_blamed(pool: &Pool) {
    for disk in disks(pool) {
        assert!(
            ["read_errors", "write_errors", "checksum_errors"].iter().all(|count| disk[count] == 0),
            "{disk}"
        );
    }
}
