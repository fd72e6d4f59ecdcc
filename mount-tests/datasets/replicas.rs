//! What a replica gets of datasets.

use super::*;

fn with_replica() -> (Pool, Pool, String) {
    let (source, replica) = (mounted(""), mounted(""));
    let to = format!("--to {}", replica.mnt.display());
    (source, replica, to)
}

#[test]
fn datasets_arrive_with_their_settings_and_no_byte_of_one_that_is_left_out() {
    let (source, replica, to) = with_replica();
    script(&source, "mkdir mnt/scratch; yes private | head -c 99999 >mnt/scratch/file || true; regenctl snapshot create mnt early
regenctl dataset create mnt/scratch replicate=off; regenctl dataset create mnt/home quota=1G; seq 9 >mnt/home/note; regenctl snapshot create mnt all");
    assert_eq!(source.ctl(&format!("replicate mnt {to}")).exits(0)["withheld"], json!(["early"]));
    script(
        &replica,
        "[ \"$(ls mnt mnt/.snapshots/all | xargs)\" = 'mnt: home mnt/.snapshots/all: home' ]; cmp mnt/home/{,.snapshots/all/}note; fails '' grep -r private d0 d1 d2",
    );
    assert_eq!(replica.ctl("get mnt/home").exits(0)["quota"], 1 << 30);
    replica.ctl("set mnt/home quota=none").refuses(1, &["is a replica"]);
    script(
        &source,
        &format!(
            "regenctl set mnt/scratch replicate=inherit; regenctl replicate mnt {to}; cmp mnt/scratch/file {}/scratch/file",
            replica.mnt.display()
        ),
    );
    script(
        &replica,
        "regenctl promote mnt; regenctl set mnt/home quota=1K; fails quota cp mnt/scratch/file mnt/home/",
    );
}

#[test]
fn what_has_come_into_a_dataset_that_is_left_out_gets_to_no_replica_by_a_snapshot_or_a_restore() {
    let (source, replica, to) = with_replica();
    script(&source, &format!("mkdir mnt/{{taxes,a}}; echo private >mnt/taxes/file; regenctl snapshot create mnt plain; mv mnt/taxes mnt/a/; regenctl dataset create mnt/a replicate=off
regenctl dataset create mnt/b replicate=off; echo private >mnt/b/file; regenctl snapshot create mnt both
mv mnt/b mnt/a/; fails 'add --force' regenctl snapshot restore mnt/b both; regenctl dataset dissolve mnt/a/b; regenctl replicate mnt {to}"));
    script(&replica, "fails '' grep -r private d0 d1 d2");
    script(&source, "regenctl snapshot restore mnt/b both --force; cmp mnt/b/file mnt/a/b/file");
}

#[test]
fn a_name_from_before_a_folder_was_a_dataset_stops_no_transfer_and_a_replica_keeps_no_dataset_alive() {
    let (source, replica, to) = with_replica();
    script(&source, &format!("mkdir mnt/a; regenctl snapshot create mnt x; touch mnt/a/one; regenctl replicate mnt {to}; regenctl snapshot delete mnt x
regenctl dataset create mnt/a; regenctl replicate mnt {to}; touch mnt/a/two; regenctl snapshot create mnt/a x; regenctl replicate mnt {to}
regenctl create r0 r1; touch mnt/a/three; regenctl replicate mnt/a --to r0; fails 'add --force' regenctl dataset dissolve mnt/a; regenctl dataset dissolve mnt/a --force"));
    assert_eq!(script(&replica, "ls mnt/a/.snapshots/x"), "one\ntwo\n");
}

#[test]
fn one_dataset_is_replicated_alone() {
    let (source, replica, to) = with_replica();
    script(&source, &format!("mkdir mnt/a; regenctl dataset create mnt/a/photos; regenctl dataset create mnt/a/photos/raw; seq 9 | tee mnt/other >mnt/a/photos/raw/one
regenctl replicate mnt/a/photos {to}; mv mnt/a/photos/raw/{{one,two}}; regenctl replicate mnt/a/photos {to}"));
    assert_eq!(script(&replica, "find mnt -type f"), "mnt/photos/raw/two\n");
    source.ctl(&format!("replicate mnt {to}")).refuses(1, &["a replica of /a/photos"]);
}

#[test]
fn bytes_that_are_restored_or_copied_back_are_neither_sent_nor_stored_again() {
    let (source, replica, to) = with_replica();
    script(
        &source,
        &format!(
            "mkdir mnt/photos; head -c 5M /dev/urandom >mnt/photos/a; regenctl snapshot create mnt good; regenctl replicate mnt {to}"
        ),
    );
    for way in ["cp -a mnt/.snapshots/good/photos mnt/", "regenctl snapshot restore mnt/photos good"] {
        script(&source, &format!("rm -r mnt/photos; regenctl replicate mnt {to}; {way}"));
        assert_eq!(source.ctl(&format!("replicate mnt {to}")).exits(0)["bytes_sent"], 0);
        script(&source, &format!("cmp mnt/photos/a {}/photos/a", replica.mnt.display()));
        assert_eq!(replica.status()["used_bytes"], 5 * MIB);
    }
}
