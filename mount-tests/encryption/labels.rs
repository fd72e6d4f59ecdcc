//! Labels that are forged, replayed, out of date or another pool's.

use std::fs;

use crate::support::*;

#[test]
fn a_disk_with_the_label_of_a_sibling_or_of_another_pool_is_read_around_and_mended() {
    let mut pool = Pool::new(4, "--encrypt");
    pool.ctl("create p0 p1").exits(0);
    pool.mount("");
    let files = Files::mixed(&pool.mnt, MIB);
    for source in ["d2", "p0"] {
        pool.unmount();
        shell(&pool.root, &format!("cp {source}/label {source}/label.copy d0"));
        pool.mount("");
        files.verify(&pool.mnt);
        pool.wait_for_state("healthy");
        assert_ne!(pool.disk_status(0)["checksum_errors"], 0);
    }
    pool.unmount();
    pool.ctl("status d0").exits(0);
}

#[test]
fn another_pools_disk_is_left_alone_and_refused_if_the_same_key_opens_it() {
    let pool = Pool::new(3, "--encrypt");
    pool.write_key("other", "another key");
    pool.ctl("create --encrypt e0 e1").exits(0);
    pool.ctl("create --encrypt --key-file other f0 f1").exits(0);
    pool.ctl("create p0 p1").exits(0);
    let others = || ["e0", "f0", "p0"].map(|disk| digest(&pool.root.join(disk)));
    let before = others();
    pool.ctl("scrub e0 d0 d1").refuses(1, &["e0 belongs to another pool", "leave it out"]);
    let scrubbed = pool.ctl("scrub f0 p0 d0");
    assert!(scrubbed.code == 0 && scrubbed.stderr.contains("is another pool's"), "{scrubbed:?}");
    assert_eq!(others(), before);
}

#[test]
fn a_disk_that_missed_a_change_of_keys_leads_to_those_that_did_not() {
    let pool = Pool::new(3, "--encrypt");
    pool.write_key("new", "the new key");
    pool.take_away(2);
    pool.ctl("key add d0 --new-key-file new").exits(0);
    pool.ctl("key remove d0 0").exits(0);
    pool.bring_back(2);
    assert_eq!(pool.ctl("key list d2").exits(0)["slots"][1]["slot"], 2);
    pool.ctl("status d2").refuses(1, &["has been removed"]);
    fs::rename(pool.root.join("new"), pool.root.join("key")).unwrap();
    pool.ctl("rebuild d2").exits(0);
}
