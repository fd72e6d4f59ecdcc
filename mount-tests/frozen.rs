//! Pools in format 1, which every later version must open, read, scrub and rebuild.
//!
//! `frozen/make` made them. They are never made again or changed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::*;

const CODES: [&str; 10] = [
    "rs",
    "miser",
    "clay",
    "permutation",
    "grouped",
    "transfer",
    "aligned",
    "approximate",
    "cooperative",
    "less",
];

/// The one that has the distribution's libraries.
const PYTHON: &str = "/usr/bin/python3";

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("mount-tests/frozen")
}

fn thaw(code: &str) -> Pool {
    thaw_from(if code == "less" { code } else { "format-1" }, code)
}

fn thaw_from(set: &str, code: &str) -> Pool {
    let mut pool = Pool::blank(0);
    succeed(pool.command("tar", "--no-same-owner -xzf").arg(folder().join(format!("{set}/{code}.tar.gz"))));
    pool.disks =
        (0..10).map(|index| pool.root.join(format!("d{index}"))).filter(|disk| disk.exists()).collect();
    pool
}

#[track_caller]
fn assert_as_frozen(root: &Path) {
    assert_eq!(
        succeed(Command::new(folder().join("describe")).arg(root)),
        fs::read_to_string(folder().join("format-1/contents")).unwrap()
    );
}

#[test]
fn every_frozen_pool_is_read_scrubbed_rebuilt_and_written() {
    for code in CODES {
        let mut pool = thaw(code);
        pool.mount("ro");
        assert_eq!(pool.status()["code"], code);
        assert_as_frozen(&pool.mnt);
        assert_eq!(pool.ctl("scrub mnt --check").exits(0)["errors_found"], 0);
        pool.remount("norebuild,noatime");
        assert_eq!(pool.ctl("scrub mnt").exits(0)["errors_found"], 0);
        for index in 0..pool.disks.len() {
            let old = pool.shards(index);
            pool.wipe(index);
            pool.ctl("rebuild mnt").exits(0);
            assert!(!old.is_empty() && pool.shards(index) == old, "{code}: disk {index} came back different");
        }
        let files = Files::mixed(&pool.mnt, MIB);
        pool.assert_whole(&files);
        assert_as_frozen(&pool.mnt);
    }
}

/// The reader shares no code with regenfs, and follows docs/format.md alone.
#[test]
fn the_format_page_is_enough_to_read_each_pool_and_to_compute_its_parity() {
    for code in CODES {
        let pool = thaw(code);
        let sums = succeed(Command::new(PYTHON).arg("-B").arg(folder().join("reader.py")).args(&pool.disks));
        let contents = fs::read_to_string(folder().join("format-1/contents")).unwrap();
        assert_eq!(
            sums.lines().collect::<Vec<_>>(),
            contents.lines().filter(|line| line.contains("  ./")).collect::<Vec<_>>(),
            "{code}"
        );
    }
}

#[test]
fn the_notes_on_disks_are_kept_and_can_be_read_by_the_format_page() {
    let mut pool = thaw_from("disk-notes", "rs");
    let mut reader = Command::new(PYTHON);
    let read = succeed(reader.arg("-B").arg(folder().join("reader.py")).args(&pool.disks));
    assert!(read.contains("note: offline\n") && read.contains("note: link /srv/rs/link\n"), "{read}");
    pool.mount("noatime");
    assert_eq!(pool.disk_status(2)["state"], "offline");
    assert_as_frozen(&pool.mnt);
    pool.ctl("online mnt --disk d2").exits(0);
    assert_eq!(pool.ctl("scrub mnt").exits(0)["errors_found"], 0);
    // With no note left, the next epoch's labels have only the feature of the record.
    pool.remount("");
    assert_eq!(fs::read(pool.disks[0].join("label")).unwrap()[16..26], *b"\x01\x00\x01\x06events");
}

#[test]
fn the_record_is_kept_and_can_be_read_by_the_format_page() {
    let (mut pool, history) =
        (thaw_from("events", "rs"), fs::read_to_string(folder().join("events/history")).unwrap());
    let read = succeed(
        Command::new(PYTHON).arg("-B").arg(folder().join("reader.py")).args(&pool.disks).env("EVENTS", "1"),
    );
    assert!(history.lines().count() > 5 && read.starts_with(&history), "{read}");
    pool.mount("noatime");
    assert!(pool.script("regenctl events mnt | cut -d' ' -f3-").starts_with(&history));
    assert!(pool.disk_status(2)["outages"] == 1 && pool.status()["troubles"][0]["kind"] == "scrub");
    assert_as_frozen(&pool.mnt);
}

#[test]
fn a_checkpoint_in_columns_is_loaded_and_can_be_read_by_the_format_page() {
    let (mut pool, history) =
        (thaw_from("columns", "rs"), fs::read_to_string(folder().join("columns/history")).unwrap());
    let read = succeed(Command::new(PYTHON).arg("-B").arg(folder().join("reader.py")).args(&pool.disks));
    let contents = fs::read_to_string(folder().join("format-1/contents")).unwrap();
    assert!(contents.lines().filter(|line| line.contains("  ./")).all(|line| read.contains(line)));
    assert!(history.contains("before/set/text") && read.contains(&history));
    assert_eq!(read.matches("/before/many/").count(), 4999);
    pool.mount("noatime");
    assert_eq!(pool.script("cd mnt/.snapshots && sha256sum ./before/set/text"), history);
    assert_eq!(fs::read_dir(pool.mnt.join("many")).unwrap().count(), 4999);
    assert_eq!(pool.ctl("scrub mnt").exits(0)["errors_found"], 0);
    assert_as_frozen(&pool.mnt);
}

#[test]
fn the_rules_of_placement_are_kept_and_can_be_read_by_the_format_page() {
    let mut pool = thaw_from("placement-rules", "rs");
    let read = succeed(Command::new(PYTHON).arg("-B").arg(folder().join("reader.py")).args(&pool.disks));
    assert!(read.starts_with("rules: spare space 2, domains ['shelf', 'shelf'], 1 vacated\n"), "{read}");
    pool.mount("noatime");
    let status = pool.ctl("status mnt").exits(0);
    assert_eq!((&status["spare_space"], &status["disks"][3]["vacated"]), (&2.into(), &true.into()));
    assert_eq!(pool.disk_status(5)["domain"], "shelf");
    assert_as_frozen(&pool.mnt);
    pool.ctl("rebuild mnt --onto d3").exits(0);
    let files = Files::mixed(&pool.mnt, MIB);
    pool.assert_whole(&files);
    assert_as_frozen(&pool.mnt);
}

#[test]
fn snapshots_a_replica_and_a_stream_are_kept_and_can_be_read_by_the_format_page() {
    let history = fs::read_to_string(folder().join("snapshots/history")).unwrap();
    let read = |pool: &Pool| {
        succeed(Command::new(PYTHON).arg("-B").arg(folder().join("reader.py")).args(&pool.disks))
    };
    let sums = |pool: &Pool| {
        let files =
            "find . -type f -not -path '*/frozen/*' -not -path './@*' -print0 | sort -z | xargs -0 sha256sum";
        shell(&pool.mnt.join(".snapshots"), files)
    };
    let only = |names: &[&str]| -> String {
        history
            .split_inclusive('\n')
            .filter(|line| names.iter().any(|name| line.contains(&format!("  ./{name}/"))))
            .collect()
    };
    let mut pool = thaw_from("snapshots", "rs");
    assert!(history.lines().count() > 12 && read(&pool).ends_with(&history));
    pool.mount("noatime");
    assert_eq!(pool.ctl("get mnt").exits(0)["snapshots"], "monthly:9999");
    pool.ctl("snapshot delete mnt second").refuses(1, &["the replica at r0 needs"]);
    pool.wipe(0);
    pool.ctl("rebuild mnt").exits(0);
    assert_eq!(sums(&pool), history);
    assert_as_frozen(&pool.mnt);

    let mut replica = thaw_from("snapshots", "replica");
    assert!(read(&replica).ends_with(&only(&["second"])));
    replica.mount("");
    assert_as_frozen(&replica.mnt);
    assert_eq!(replica.ctl("snapshot list mnt").exits(0)["unfinished"]["name"], "third");
    shell(
        &replica.root,
        &format!("gzip -dc <'{}' | '{REGENCTL}' receive mnt", folder().join("snapshots/stream.gz").display()),
    );
    assert_eq!(sums(&replica), only(&["second", "third"]));
}

#[test]
fn datasets_their_replica_and_a_stream_are_kept_and_can_be_read_by_the_format_page() {
    let history = fs::read_to_string(folder().join("datasets/history")).unwrap();
    let files =
        "find . -type f -not -path '*/frozen/*' -not -path './@*' -print0 | sort -z | xargs -0 sha256sum";
    let mut pool = thaw_from("datasets", "rs");
    let read = succeed(Command::new(PYTHON).arg("-B").arg(folder().join("reader.py")).args(&pool.disks));
    assert!(read.starts_with("dataset: quota 1073741824, schedule [0, 0, 0, 0], replicate None\n"), "{read}");
    assert!(history.lines().count() > 20 && read.ends_with(&history), "{read}");
    pool.mount("noatime");
    pool.ctl("snapshot delete mnt/old old-own").refuses(1, &["is held"]);
    assert_eq!(pool.ctl("get mnt/new/inner").exits(0)["compression"], "zstd:2");
    pool.wipe(0);
    pool.ctl("rebuild mnt").exits(0);
    assert_eq!(shell(&pool.mnt.join(".snapshots"), files), history);
    assert_as_frozen(&pool.mnt);

    let mut replica = thaw_from("datasets", "replica");
    replica.mount("");
    replica.script(&format!(
        "gzip -dc <'{}' | regenctl receive mnt",
        folder().join("datasets/stream.gz").display()
    ));
    assert!(
        shell(&replica.mnt.join(".snapshots"), files)
            .lines()
            .eq(history.lines().filter(|line| line.contains("-whole/")))
    );
    assert_as_frozen(&replica.mnt);
}

#[test]
fn compressed_and_encrypted_pools_are_kept_and_can_be_read_by_the_format_page() {
    let contents = fs::read_to_string(folder().join("format-1/contents")).unwrap();
    for feature in ["compression", "encryption"] {
        let mut pool = thaw_from(feature, "rs");
        if feature == "encryption" {
            pool.write_key("key", "frozen, and thawed\n");
            pool.write_key("paper", &fs::read_to_string(folder().join("encryption/recovery-key")).unwrap());
            pool.ctl("scrub d0,d1,d2,d3 --check --key-file paper").exits(0);
        }
        let sums = succeed(pool.command(PYTHON, "-B").arg(folder().join("reader.py")).args(&pool.disks));
        assert!(sums.lines().eq(contents.lines().filter(|line| line.contains("  ./"))), "{feature}: {sums}");
        pool.mount("noatime");
        let status = pool.status();
        assert!(status["stored_bytes"].as_u64().unwrap() * 10 < status["used_bytes"].as_u64().unwrap());
        pool.wipe(0);
        pool.ctl("rebuild mnt").exits(0);
        let files = Files::mixed(&pool.mnt, MIB);
        pool.assert_whole(&files);
        assert_as_frozen(&pool.mnt);
    }
}

#[test]
fn a_pool_with_safeguards_keeps_them_and_can_be_read_by_the_format_page() {
    let mut pool = thaw_from("safeguards", "rs");
    let sums = succeed(pool.command(PYTHON, "-B").arg(folder().join("reader.py")).args(&pool.disks));
    let contents = fs::read_to_string(folder().join("format-1/contents")).unwrap();
    assert!(sums.lines().eq(contents.lines().filter(|line| line.contains("  ./"))), "{sums}");
    let listing = pool.ctl("snapshot list d0,d1,d2,d3").exits(0);
    let spared = listing["snapshots"].as_array().unwrap().iter().filter(|one| one["expires_unix"].is_i64());
    assert!(spared.count() >= 2, "{listing}");
    pool.mount("noatime");
    assert_as_frozen(&pool.mnt);
    let script = "trap - EXIT; mount -t tmpfs tmpfs /srv; regenctl create /srv/r0 /srv/r1; regenctl replicate mnt --to /srv/r1 2>&1 || true";
    assert!(on_a_users_machine(&pool, script).contains("was an encrypted replica"));
    pool.assert_whole(&Files::default());
}

#[test]
fn a_pool_requires_less_only_once_it_is_converted_to_it() {
    let mut pool = thaw("grouped");
    let all_begin = |pool: &Pool, start: &[u8]| {
        pool.disks.iter().all(|disk| fs::read(disk.join("label")).unwrap()[16..].starts_with(start))
    };
    pool.mount("noatime");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.ctl("convert mnt --code miser --data 3 --parity 3").exits(0);
    pool.remount("noatime");
    assert!(all_begin(&pool, b"\x01\x00"));
    pool.ctl("convert mnt --code less --data 4 --parity 3").exits(0);
    assert!(all_begin(&pool, b"\x01\x01\x04less"));
    pool.assert_whole(&files);
    assert_as_frozen(&pool.mnt);
}

#[test]
fn a_pool_from_the_future_is_refused_by_name_and_left_untouched() {
    for (start, needs) in
        [(&b"\x02\x00"[..], "format version 2"), (b"\x01\x01\x09telepathy", "the features [\"telepathy\"]")]
    {
        let pool = thaw("clay");
        let label = fs::read(pool.disks[1].join("label")).unwrap();
        assert_eq!(label[16..18], [1, 0]);
        let payload = [start, &label[18..]].concat();
        let covered = [&(payload.len() as u32).to_le_bytes()[..], &payload].concat();
        fs::write(
            pool.disks[1].join("label"),
            [&label[..8], &crc_fast::crc32_iscsi(&covered).to_le_bytes(), &covered].concat(),
        )
        .unwrap();
        let before = digest(&pool.root);
        pool.regenfs("d0 d1 d2 d3 d4 d5 mnt").refuses(1, &[needs, "upgrade regenfs"]);
        pool.ctl("scrub d0 d1 d2 d3 d4 d5").refuses(1, &[needs]);
        pool.ctl("create d1 new").refuses(1, &["already a disk of a pool"]);
        assert_eq!(digest(&pool.root), before);
    }
}

#[test]
fn records_of_replicas_and_a_replica_that_lacks_a_file_are_kept_and_can_be_read_by_the_format_page() {
    let read = |pool: &Pool| {
        succeed(Command::new(PYTHON).arg("-B").arg(folder().join("reader.py")).args(&pool.disks))
    };
    let [mut pool, mut replica] = ["rs", "replica"].map(|name| thaw_from("replicas", name));
    assert!(
        read(&pool)
            .starts_with("replica: far:r0, well, 0 left out\nreplica: gone:pool, failing, 0 left out\n")
    );
    assert!(read(&replica).starts_with("gaps: 1\n"));
    [&mut pool, &mut replica].into_iter().for_each(|pool| pool.mount("noatime"));
    let records = pool.status()["replicas"].clone();
    assert!(records[0]["healthy"] == true && records[1]["last_error"].is_string(), "{records}");
    assert_eq!(shell(&replica.mnt, "cat frail"), "the good version\n");
    assert!(replica.status()["warnings"].to_string().contains("lacks the newest version of 1 file"));
    pool.ctl(&format!("replicate mnt --to {}", replica.mnt.display())).exits(0);
    assert_eq!(shell(&replica.mnt, "cat frail"), "mended\n");
    [&pool, &replica].iter().for_each(|pool| assert_as_frozen(&pool.mnt));
}

#[test]
fn fast_disks_keep_what_was_not_drained_and_can_be_read_by_the_format_page() {
    let mut pool = thaw_from("fast-disks", "rs");
    let history = fs::read_to_string(folder().join("fast-disks/history")).unwrap();
    let read = succeed(Command::new(PYTHON).arg("-B").arg(folder().join("reader.py")).args(&pool.disks));
    assert!(
        read.contains("2 copies for 777600 s on 2 disks")
            && read.contains("fast 2")
            && read.ends_with(&history),
        "{read}"
    );
    [4, 5].into_iter().for_each(|index| pool.take_away(index));
    pool.mount("ro");
    assert_as_frozen(&pool.mnt);
    assert!(pool.mnt.join("kept/numbers").exists() && !pool.mnt.join("new").exists());
    pool.unmount();
    [4, 5].into_iter().for_each(|index| pool.bring_back(index));
    pool.mount("noatime");
    assert_as_frozen(&pool.mnt);
    shell(&pool.mnt.join(".snapshots"), &format!("sha256sum -c {}/fast-disks/history", folder().display()));
    assert_eq!(shell(&pool.mnt, "cat last"), "staged\n");
    pool.ctl("drain mnt").exits(0);
    pool.assert_whole(&Files::default());
}
