//! `plan` on unequal disks, and dry runs, each held against what then happens.

use super::number;
use crate::support::*;

#[test]
fn plan_says_what_unequal_disks_hold_and_what_one_more_adds() {
    let plan = |sizes: &str| regenctl(["--json", "plan", "--disk-size", sizes]);
    let layouts = plan("4T, 2x8T,16T").exits(0)["layouts"].clone();
    let figures = |data: u64, parity: u64| {
        let layout = layouts
            .as_array()
            .unwrap()
            .iter()
            .find(|layout| layout["data"] == data && layout["parity"] == parity)
            .unwrap();
        ["usable_bytes", "one_more_disk_bytes"]
            .map(|field| (number(&layout[field]) as f64 / (1u64 << 40) as f64).round() as u64)
    };
    // All four shards are bound by the smallest disk, or with a fifth by the three small ones together.
    assert_eq!([figures(2, 2), figures(3, 1), figures(2, 1)], [[8, 12], [12, 18], [20, 15]]);
    assert_eq!(
        plan("6x8T").exits(0)["layouts"],
        regenctl("--json plan --disks 6 --disk-size 8T".split(' ')).exits(0)["layouts"]
    );
    plan("1,5T").refuses(2, &["1.5T"]);
    plan("0x4T").refuses(2, &["count"]);
    plan("4T").refuses(1, &["at least 2"]);
    regenctl("plan --disks 3 --disk-size 1T,2T".split(' ')).refuses(1, &["2 sizes"]);
}

#[test]
fn a_dry_run_writes_nothing_and_foretells_the_bytes_the_space_and_the_protection() {
    let mut pool = Pool::in_memory(&[64; 4], "--parity 1");
    pool.in_memory.extend(["d4", "d5"].map(|name| Tmpfs::new(&pool.root.join(name), 64)));
    pool.mount("memory=32M");
    let mut files = Files::default();
    (0..24).for_each(|index| {
        files.try_write(&pool.mnt, &format!("file{index}"), 2 * MIB).unwrap().sync_all().unwrap()
    });
    pool.unmount();
    let disks = || [0, 1, 2, 3, 4, 5].map(|index| digest(&pool.root.join(format!("d{index}"))));
    let changes = [
        "add d0 --disk d4",
        "set d0 spare-space=1",
        "set d0 spare-space=0",
        "convert d0 --parity 2 --code rs",
        "rebuild d0 --disk d3 --onto d5",
        "convert d0 --data 2 --parity 1",
        "remove d0 --disk d2",
    ];
    for change in changes {
        let before = disks();
        let forecast = pool.ctl(&format!("{change} --dry-run")).exits(0);
        assert!(disks() == before, "{change}");
        let (done, status) = (pool.ctl(change).exits(0), pool.ctl("status d0").exits(0));
        let shards: u64 =
            status["disks"].as_array().unwrap().iter().map(|disk| number(&disk["shard_bytes"])).sum();
        let moved = done["bytes_written"].as_u64().unwrap_or(shards);
        let (told, free) = (number(&forecast["bytes_to_move"]), number(&status["available_bytes"]));
        assert!(told.abs_diff(moved) <= moved / 10 + 2 * MIB as u64, "{change}: {forecast} {done}");
        assert!(
            number(&forecast["available_bytes"]).abs_diff(free) < free / 15,
            "{change}: {forecast}, and then {free}"
        );
        assert_eq!(
            (&forecast["can_lose"], &forecast["warnings"]),
            (&status["can_lose"], &done["warnings"]),
            "{change}"
        );
    }
    for (change, why) in [
        ("add d0 --disk d1", "one of this pool"),
        ("convert d0 --data 9", "disks"),
        ("set d0 quota=1G", "dataset"),
        ("set d0 spare-space=3", "disks"),
    ] {
        pool.ctl(&format!("{change} --dry-run")).refuses(1, &[why]);
    }
    pool.disks = vec![pool.root.join("d0")];
    pool.mount("");
    pool.ctl("dataset create mnt/set").exits(0);
    pool.ctl("set mnt/set quota=1M --dry-run").exits(0);
    assert!(pool.ctl("get mnt/set").exits(0)["quota"].is_null());
    pool.assert_whole(&files);
}
