//! `regenctl pools`. It reads two tables, and asks no disk or daemon.

use std::collections::BTreeSet;

use regenfs::internal::{Location, Mount};
use serde::Serialize;
use serde_json::json;

use crate::fstab;
use crate::output::{Exit, Output, table};

#[derive(Serialize)]
struct KnownPool {
    mountpoint: String,
    /// The kernel has it, whether or not its daemon lives.
    mounted: bool,
    /// Those that its line in fstab names.
    disks: Vec<String>,
}

/// One mount of each pool.
pub fn mounts() -> Vec<Mount> {
    let mut devices = BTreeSet::new();
    let reachable = Mount::all().into_iter().filter(|mount| mount.is_whole() && !mount.is_covered);
    reachable.filter(|mount| devices.insert(mount.device.clone())).collect()
}

pub fn run() -> Output {
    let of_mount =
        |mount: Mount| KnownPool { mountpoint: mount.point.to_string(), mounted: true, disks: Vec::new() };
    let mut pools = Vec::from_iter(mounts().into_iter().map(of_mount));
    for (point, disks) in fstab::pools() {
        let mountpoint = Location::resolve(point.path()).unwrap_or(point).to_string();
        let disks = disks.iter().map(Location::to_string).collect();
        match pools.iter_mut().find(|pool| pool.mountpoint == mountpoint) {
            Some(pool) => pool.disks = disks,
            None => pools.push(KnownPool { mountpoint, mounted: false, disks }),
        }
    }
    let row = |pool: &KnownPool| {
        let state = if pool.mounted { "mounted" } else { "not mounted" };
        vec![pool.mountpoint.clone(), state.to_owned(), pool.disks.join(",")]
    };
    let text = if pools.is_empty() {
        "No pool is mounted, and none is in fstab.\n".to_owned()
    } else {
        table(&Vec::from_iter(pools.iter().map(row)))
    };
    Output { text, json: json!({ "pools": pools }), exit: Exit::Done }
}
