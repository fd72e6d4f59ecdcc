//! Replicas that nobody looks after. `snapshots/replicas.rs` has those for which all goes well.

mod failback;
mod links;
mod recovery;
mod trust;
mod watching;

use std::fs;

use serde_json::{Value, json};

use crate::snapshots::{describe, listed, mounted};
use crate::support::*;

/// The replica's machine runs an sshd, where `far` has a shell.
struct Machines {
    sshd: Sshd,
    source: Pool,
    replica: Pool,
}

impl Machines {
    fn with(source: Pool, replica: Pool) -> Machines {
        let sshd = Sshd::start(&replica);
        sshd.allow("far", "restrict");
        Machines { sshd, source, replica }
    }

    fn new() -> Machines {
        Machines::with(mounted(3, ""), mounted(3, ""))
    }

    /// Runs `regenctl --json WORDS` in a pool's folder.
    fn ctl(&self, pool: &Pool, words: &str) -> Ran {
        run(pool.command(REGENCTL, &format!("--json {words}")).env("REGENFS_SSH", self.sshd.client()))
    }

    fn replicate(&self, flags: &str) -> Ran {
        self.ctl(&self.source, &format!("replicate mnt --to far:d0 {flags}"))
    }

    #[track_caller]
    fn assert_are_equal(&self) {
        assert_eq!(describe(&self.replica.mnt), describe(&self.source.mnt));
    }

    /// What the source knows of its only replica.
    #[track_caller]
    fn record(&self) -> Value {
        let [record] = self.source.status()["replicas"].as_array().unwrap().clone().try_into().unwrap();
        record
    }
}

fn count_held(pool: &Pool) -> usize {
    listed(pool, "held").iter().filter(|&held| held == true).count()
}

/// Writes 2 MiB at the end of a file, and ruins all shards of those.
fn append_damage(pool: &mut Pool, name: &str) {
    pool.ctl("compact mnt").exits(0);
    let all = |pool: &Pool| Vec::from_iter(pool.disks.iter().flat_map(|disk| shards_on(disk)));
    let before = all(pool);
    shell(&pool.mnt, &format!("head -c 2M /dev/urandom >>{name}; sync ."));
    pool.unmount();
    all(pool).iter().filter(|shard| !before.contains(shard)).for_each(|shard| flip(shard, 9));
    pool.mount("");
}
