//! Bad input gets a message with the cause and the next step, and changes nothing.

use std::fs;

use crate::support::*;

#[test]
fn create_refuses_and_leaves_no_trace() {
    let pool = Pool::new(3, "");
    shell(&pool.root, "mkdir full; echo precious > full/file; touch plain; ln -s a link");
    let (before, listing) = (digest(&pool.root), shell(&pool.root, "find . | sort"));
    for (words, code, phrases) in [
        ("a b c d e f --code miser", 1, &["miser cannot be built at 4+2", "--code clay fits"][..]),
        ("a b c --parity 3", 1, &["needs 4 disks", "name more"]),
        ("a b c --parity 0", 1, &["at least 1 parity", "--parity"]),
        ("a b c --data 18446744073709551615", 1, &["name more"]),
        ("a b c d --code miser --helpers 9", 1, &["--helpers must be from 3 to 3"]),
        ("a b c d --code rs --helpers 2", 1, &["only miser takes --helpers"]),
        ("a b c d e --code cooperative", 1, &["only for 2 data disks", "fits"]),
        ("a b --code raid6", 2, &["there is no code \"raid6\"", "clay"]),
        ("a", 1, &["from 2 to 255 disks"]),
        ("a b full", 1, &["full is not empty: it holds file", "use an empty directory"]),
        ("a b d1", 1, &["d1 is already a disk of a pool", "use another directory"]),
        ("a b ./a/", 1, &["a is named twice"]),
        ("a b link", 1, &["a is named twice"]),
        ("a b a/inner", 1, &["a/inner is inside"]),
        ("a b plain", 1, &["plain cannot be used as a disk"]),
    ] {
        pool.ctl(&format!("create {words}")).refuses(code, phrases);
        assert_eq!(shell(&pool.root, "find . | sort"), listing, "after create {words}");
    }
    assert_eq!(digest(&pool.root), before);
    let many: String = (0..24).map(|index| format!(" many{index}")).collect();
    pool.ctl(&format!("create --code clay --parity 4 {many}"))
        .refuses(1, &["4096 planes", "the limits are 256 and 1024", "fits"]);
}

#[test]
fn create_takes_lost_and_found_and_warns_of_a_shared_device() {
    let pool = Pool::blank(0);
    fs::create_dir_all(pool.root.join("a/lost+found")).unwrap();
    let ran = pool.ctl("create a/ deep/b");
    assert_eq!(ran.exits(0)["parity"], 1);
    assert!(ran.stderr.contains("same device"));
}

#[test]
fn mount_refuses_and_changes_nothing() {
    let pool = Pool::new(6, "");
    pool.ctl("create other0 other1").exits(0);
    shell(&pool.root, "cp -a d1 copy; mkdir empty d0/inside");
    let before = digest(&pool.root);
    for (words, code, phrases) in [
        ("d0 d1 d0/inside", 1, &["is inside the disk", "choose one outside"][..]),
        ("d1 d0/inside", 1, &["is inside the disk"]),
        ("d0 .", 1, &["would hide the disk"]),
        ("d0 nowhere", 1, &["is not a directory", "mkdir"]),
        ("d0,d1,d0/ mnt", 1, &["d0 is named twice"]),
        ("other0 d0 d1 mnt", 1, &["other0 belongs to another pool", "leave it out"]),
        ("d0 d1 copy mnt", 1, &["copy are copies of the same disk"]),
        ("empty mnt", 1, &["no pool was found", "regenctl create"]),
        ("mnt", 2, &["name at least one disk"]),
        ("-o turbo d0 mnt", 2, &["no mount option \"turbo\""]),
        ("-o memory=1k d0 mnt", 2, &["too little"]),
        ("-o on_event=nothing d0 mnt", 2, &["not an executable file"]),
    ] {
        pool.regenfs(words).refuses(code, phrases);
    }
    (0..3).for_each(|index| pool.take_away(index));
    pool.regenfs("d3 d4 d5 mnt").refuses(
        1,
        &["only 3 of the pool's disks are here, and reading needs 4", "d0, ", "regenctl extract"],
    );
    assert_eq!(pool.ctl("status d3").exits(4)["state"], "failed");
    (0..3).for_each(|index| pool.bring_back(index));
    assert!(!pool.is_mounted());
    assert_eq!(digest(&pool.root), before);
}

#[test]
fn a_mounted_pool_is_not_mounted_again_nor_rebuilt_onto_the_wrong_place() {
    let mut pool = Pool::new(4, "");
    pool.mount("norebuild");
    shell(&pool.root, "mkdir second full; touch full/file");
    pool.regenfs("d2 second").refuses(1, &["already mounted at", "regenctl unmount"]);
    pool.regenfs("d2 mnt").refuses(1, &["already mounted at"]);
    pool.ctl("unmount second").refuses(1, &["no pool is mounted at"]);
    pool.ctl("status second").refuses(1, &["no pool was found"]);
    pool.ctl("rebuild mnt --disk d1").refuses(1, &["is in use", "--onto NEW"]);
    pool.ctl("rebuild mnt --onto new").refuses(1, &["--disk"]);
    pool.take_away(1);
    pool.ctl("rebuild mnt --onto full").refuses(1, &["is not empty"]);
    pool.ctl("rebuild mnt --onto d2").refuses(1, &["already a disk"]);
    pool.ctl("rebuild mnt --onto mnt/new").refuses(1, &["own mount point"]);
    pool.ctl("rebuild mnt --disk full --onto new").refuses(1, &["is not a disk of this pool"]);
    pool.ctl("rebuild mnt --disk d1 --onto a --onto b").refuses(2, &["in pairs"]);
    pool.ctl("scrub mnt --rate fast").refuses(2, &["is not a size"]);
    assert_eq!(pool.ctl("rebuild mnt").exits(3)["bytes_written"], 0);
    assert!(!pool.root.join("new").exists());
    let open = fs::File::open(&pool.mnt).unwrap();
    pool.ctl("unmount mnt").refuses(1, &["is in use"]);
    drop(open);
    pool.unmount();
    pool.ctl("scrub d0 --no-wait").refuses(1, &["needs a mounted pool"]);
}
