//! Outside test suites, which `tools/test` installs.

use std::fs;
use std::process::Command;

use crate::support::*;

const PJDFSTEST: &str = r#"
[features]
posix_fallocate = {}
utime_now = {}
utimensat = {}
rename_ctime = {}
[settings]
naptime = 0.02
allow_remount = false
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
"#;

const FSX: &str = "
flen = 4194304
[opsize]
max = 262144
[weights]
close_open = 1
read = 10
write = 10
mapread = 5
mapwrite = 5
invalidate = 1
truncate = 2
fsync = 1
fdatasync = 1
posix_fallocate = 1
punch_hole = 1
sendfile = 1
posix_fadvise = 2
copy_file_range = 1
";

/// Whether a disk is missing, the flags, and the pool or the dataset in which the suite runs.
type Setup = (bool, &'static str, &'static str);

const POOLS: [Setup; 4] = [
    (false, "", "mnt"),
    (true, "", "mnt"),
    (false, SEALED_AND_SHRUNK, "mnt"),
    (false, SEALED_AND_SHRUNK, "mnt/limited"),
];

fn mounted((degraded, flags, place): Setup) -> Pool {
    let mut pool = Pool::new(6, flags);
    if !flags.is_empty() {
        if let Some(path) = place.strip_prefix("mnt/") {
            pool.ctl(&format!("dataset create d0 --path {path} quota=13M")).exits(0);
        }
        pool.ctl("snapshot create d0").exits(0);
    }
    if degraded {
        pool.take_away(1);
    }
    pool.mount("allow_other,suid,dev");
    assert_eq!(pool.status()["can_lose"], if degraded { 1 } else { 2 });
    pool
}

/// The cases that end with `outcome`.
fn cases<'a>(report: &'a str, outcome: &str) -> Vec<&'a str> {
    report
        .lines()
        .filter(|line| line.trim_end().ends_with(outcome))
        .filter_map(|line| line.split_whitespace().next())
        .filter(|case| case.contains("::"))
        .collect()
}

#[test]
fn pjdfstest_passes_what_it_passes_on_ext4() {
    let pjdfstest = |pool: &Pool, place: &str| {
        fs::write(pool.root.join("pjdfstest.toml"), PJDFSTEST).unwrap();
        succeed(
            pool.command("pjdfstest", "-c pjdfstest.toml -p").arg(pool.root.join(place)).env("NO_COLOR", "1"),
        )
    };
    let reference = Pool::blank(0);
    let _ext4 = Device::new(&reference.root.join("ext4"), 64);
    let on_ext4 = pjdfstest(&reference, "ext4");
    assert!(cases(&on_ext4, "ok").len() > 300, "{on_ext4}");
    for kind in POOLS {
        let report = pjdfstest(&mounted(kind), kind.2);
        println!("ext4: {}\nregenfs: {}", on_ext4.lines().last().unwrap(), report.lines().last().unwrap());
        let passed = cases(&report, "ok");
        let fewer: Vec<&str> =
            cases(&on_ext4, "ok").into_iter().filter(|case| !passed.contains(case)).collect();
        // The C library knows no link limit for FUSE, so this case is skipped on every such mount.
        assert!(
            fewer
                .iter()
                .all(|case| case.ends_with("link_count_max") && cases(&report, "skipped").contains(case)),
            "{fewer:?}\n{report}"
        );
    }
}

pub fn fsx(pool: &Pool, place: &str, seed: u64, operations: u64) -> Command {
    fs::write(pool.root.join("fsx.toml"), FSX).unwrap();
    pool.command("fsx", &format!("-f fsx.toml -S {seed} -N {operations} -P . {place}/fsx{seed}"))
}

#[test]
fn fsx_runs_clean() {
    for kind in POOLS {
        let mut pool = mounted(kind);
        for seed in 1..=scaled(1, 3) {
            let mut running = fsx(&pool, kind.2, seed, scaled(5000, 100_000)).spawn().unwrap();
            while !kind.1.is_empty() && running.try_wait().unwrap().is_none() {
                pool.ctl(&format!("snapshot create {}", kind.2)).exits(0);
                std::thread::sleep(std::time::Duration::from_millis(scaled(500, 5000)));
            }
            assert!(running.wait().unwrap().success());
            let cached = fs::read(pool.root.join(format!("{}/fsx{seed}", kind.2))).unwrap();
            pool.remount("");
            assert!(fs::read(pool.root.join(format!("{}/fsx{seed}", kind.2))).unwrap() == cached);
        }
    }
}
