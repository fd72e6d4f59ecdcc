//! A low limit on open files.

use std::process::Command;

use crate::support::*;

fn limited(pool: &Pool, limit: &str, program: &str, words: &str) -> Command {
    let mut command = pool.command("prlimit", &format!("--nofile={limit}"));
    command.arg(program).args(words.split_whitespace());
    command
}

/// Writes, reads and scrubs side by side, rebuilds a disk, and checks that none was blamed.
fn work_hard(pool: &Pool) {
    pool.script(
        "head -c 3M /dev/urandom >original
        one() {
            for round in 1 2 3 4 5 6; do
                dd if=original of=mnt/$1.$round bs=1M conv=fsync status=none
                dd if=mnt/$1.$round bs=256k iflag=direct status=none | cmp - original
            done
        }
        for name in a b c d e f; do one $name & jobs+=($!); done
        regenctl scrub mnt
        for job in ${jobs[@]}; do wait $job; done",
    );
    let shards = pool.shards(1);
    shards.keys().for_each(|shard| _ = std::fs::remove_file(shard));
    pool.ctl("scrub mnt");
    pool.ctl("rebuild mnt").exits(0);
    assert_eq!(pool.ctl("scrub mnt --check").exits(0)["errors_found"], 0);
    assert!(!shards.is_empty() && !pool.shards(1).is_empty());
    for index in (0..pool.disks.len()).filter(|&index| index != 1) {
        let disk = pool.disk_status(index);
        assert!(disk["state"] == "online", "{disk}");
        assert!(
            ["read", "write", "checksum"].iter().all(|kind| disk[format!("{kind}_errors")] == 0),
            "{disk}"
        );
    }
    pool.script("for file in mnt/*; do cmp $file original; done");
}

#[test]
fn a_pool_is_refused_below_the_limit_that_it_states_and_works_at_it() {
    for (disks, needed) in [(6, 56), (24, 128)] {
        let pool = Pool::new(disks, "");
        let mount = |limit: u32| run(&mut limited(&pool, &limit.to_string(), REGENFS, "d0 mnt"));
        for limit in [16, 40, needed - 1] {
            mount(limit).refuses(1, &[&format!("only {limit} open files"), "ulimit -n", "LimitNOFILE"]);
        }
        mount(needed).exits(0);
        work_hard(&pool);
    }
}

#[test]
fn a_low_soft_limit_is_raised() {
    let pool = Pool::new(6, "");
    run(&mut limited(&pool, "12:1000", REGENCTL, "scrub d0")).exits(0);
    run(&mut limited(&pool, "12:1000", REGENFS, "d0 mnt")).exits(0);
    assert_eq!(pool.status()["state"], "healthy");
}

#[test]
fn a_command_without_a_mount_names_the_limit_and_no_missing_disk() {
    let pool = Pool::new(24, "");
    for words in ["status d0", "scrub d0", "extract d0 --to out"] {
        run(&mut limited(&pool, "40", REGENCTL, words)).refuses(1, &["only 40 open files", "ulimit -n"]);
    }
}

#[test]
fn a_limit_that_is_lowered_under_a_daemon_costs_no_request_and_no_disk() {
    let mut pool = Pool::new(6, "");
    pool.mount("");
    shell(&pool.mnt, &format!("touch first; sync .; rm first; prlimit --pid {} --nofile=24", pool.pid()));
    work_hard(&pool);
    assert!(!pool.log().contains("out of service") && !pool.log().contains("cannot be written"));
}
