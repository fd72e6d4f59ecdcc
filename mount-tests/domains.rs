//! Failure domains.

use std::collections::BTreeMap;

use crate::spare_space::segments_by_disk;
use crate::support::*;

const SMALL: &str = "memory=32M";
const THREE: &str = "--data 4 --domain a=d0,d1,d2 --domain b=d3,d4,d5 --domain c=d6,d7,d8";

/// The most shards of one segment on three neighbouring disks.
fn crowding(pool: &Pool) -> usize {
    let mut counts = BTreeMap::new();
    for (index, segments) in segments_by_disk(pool).into_iter().enumerate() {
        segments.into_iter().for_each(|segment| *counts.entry((segment, index / 3)).or_default() += 1);
    }
    counts.into_values().max().unwrap()
}

#[test]
fn a_whole_domain_can_go_and_starts_no_rebuild() {
    let mut pool = Pool::new(9, &format!("{THREE} --spare-space 1"));
    pool.mount(&format!("{SMALL},spare_after=0"));
    pool.ctl("add mnt --disk hot --spare").exits(0);
    let mut files = Files::mixed(&pool.mnt, 40 * MIB);
    pool.remount(&format!("{SMALL},spare_after=0"));
    assert_eq!((crowding(&pool), &pool.disk_status(4)["domain"]), (2, &"b".into()));
    (3..6).for_each(|index| pool.take_away(index));
    assert!(pool.status()["next"].as_str().unwrap().contains("all of the domain b is out"));
    files.verify(&pool.mnt);
    // Its shards all fit on the other two domains, and are spread out again later.
    files.write(&pool.mnt, "meanwhile", 20 * MIB);
    pool.sync();
    // Nothing marks the end of a wait in which nothing is to happen.
    std::thread::sleep(std::time::Duration::from_secs(3));
    assert!(!pool.log().contains("rebuilding") && shards_on(&pool.root.join("hot")).is_empty());
    assert_eq!(crowding(&pool), 3);
    pool.remount(SMALL);
    (3..6).for_each(|index| pool.bring_back(index));
    wait_until("the shards are spread out", || pool.status()["next"].is_null() && crowding(&pool) == 2);
    pool.assert_whole(&files);
}

#[test]
fn they_are_set_on_a_full_grown_pool_and_kept_through_a_rebuild() {
    let mut pool = Pool::in_memory(&[32; 9], "--data 4 --spare-space 1");
    pool.mount(SMALL);
    let files = Files::mixed(&pool.mnt, 50 * MIB);
    pool.remount(SMALL);
    assert_eq!((crowding(&pool), &pool.status()["can_lose_domains"]), (3, &2.into()));
    pool.ctl("pause mnt").exits(0);
    pool.ctl("set mnt --disk d0 --disk d1 --disk d2 --disk d3 --disk d4 --disk d5 domain=a --no-wait")
        .refuses(1, &["these domains hold 5", "--data 3 --parity 2 fits"]);
    for (name, first) in [("a", 0), ("b", 3), ("c", 6)] {
        let disks: String = (first..first + 3).map(|index| format!(" --disk d{index}")).collect();
        pool.ctl(&format!("set mnt {disks} domain={name} --no-wait")).exits(0);
    }
    assert_eq!(pool.status()["can_lose_domains"], 0);
    pool.ctl("resume mnt").exits(0);
    pool.ctl("rebalance mnt").exits(0);
    assert_eq!((crowding(&pool), &pool.status()["can_lose_domains"]), (2, &1.into()));

    pool.disks[4] = pool.root.join("new");
    pool.in_memory.push(Tmpfs::new(&pool.disks[4], 32));
    pool.ctl("rebuild mnt --disk d4 --onto new").exits(0);
    assert_eq!(pool.ctl("get mnt").exits(0)["disks"][4]["domain"], "b");
    pool.ctl("remove mnt --disk d0 --disk d1").refuses(1, &["fits"]);
    pool.ctl("convert mnt --data 5").refuses(1, &["--data 4 --parity 2 fits"]);
    pool.ctl("remove mnt --disk d0").exits(0);
    assert_eq!(pool.status()["can_lose_domains"], 1);
    pool.unmount();
    (6..9).for_each(|index| _ = succeed(&mut pool.command("umount", &format!("d{index}"))));
    pool.mount("ro");
    files.verify(&pool.mnt);
}

#[test]
fn directories_on_one_device_do_not_look_safe_whatever_their_names() {
    for flags in ["", "--domain a=d0,d1 --domain b=d2,d3 --domain c=d4,d5"] {
        let mut pool = Pool::new(6, flags);
        assert_eq!(pool.status()["can_lose_domains"], 0);
        pool.mount("");
        Files::mixed(&pool.mnt, MIB);
        pool.sync();
        assert_eq!((&pool.status()["can_lose"], &pool.status()["can_lose_domains"]), (&2.into(), &0.into()));
        assert!(pool.disk_status(0)["warning"].as_str().unwrap().contains("lost together"));
    }
}

#[test]
fn domains_that_cannot_be_are_refused_and_leave_nothing_behind() {
    let pool = Pool::blank(6);
    for (flags, phrase) in [
        ("--domain a=d0,d1,d2 --domain b=d3,d4,d5", "--data 2 --parity 2 fits"),
        ("--domain a=d0,d1,d2,d3,d4,d5", "at least two domains"),
        ("--domain a=d0 --domain b=d0", "in only one"),
        ("--domain a=d9", "not among the disks"),
        ("--domain a", "NAME=DISK"),
        ("--domain =d0", "a domain's name"),
        ("--data 4 --spare-space 1", "--data 3 --parity 2 fits"),
        ("--spare-space 5", "hold less space back"),
    ] {
        pool.ctl(&format!("create {flags} d0 d1 d2 d3 d4 d5")).refuses(1, &[phrase]);
        assert!(!pool.disks[0].exists());
    }
}
