//! What `import` keeps, merges and refuses.

use super::number;
use crate::support::*;

/// Two sources with every kind of file.
const SOURCES: &str = r#"mkdir -p a/films/old a/empty a/lost+found b/films b/$'odd\n\xff'
    head -c 2500000 /dev/urandom >a/films/one; ln a/films/one a/films/old/link; echo two >b/films/two; echo odd >b/$'odd\n\xff'/$'\e[2J'
    truncate -s 1T a/sparse; echo middle | dd of=a/sparse bs=1M seek=5000 conv=notrunc status=none
    ln -s ../nowhere a/films/dangling; mkfifo a/fifo; mknod b/null c 1 3; echo x >b/tool; chown -h 12:34 a/films/dangling b/tool a/films/old
    chmod 4755 b/tool; chmod 2770 a/films/old; chmod 500 a/empty; setfattr -n user.note -v kept a/films/one a/films
    setfattr -n security.capability -v 0sAQAAAgAgAAAAAAAAAAAAAAAAAAA= b/tool; setfacl -m u:7:rw a/films/one; setfacl -dm g:8:rx a/films
    find a b -depth -exec touch -hd '2001-02-03 04:05:06.789' {} +"#;

/// Everything about the files in `folders` but the bytes of the sparse one. Of two folders of one name, the first.
pub fn describe(pool: &Pool, folders: &str) -> String {
    pool.script(&format!(
        r#"for top in {folders}; do (cd "$top"; find . -mindepth 1 -name lost+found -prune -o -print0 | while read -rd '' path; do
            printf '%q ' "$path"; stat --printf '%F %a %u:%g %y %t,%T ' "$path"; [ -d "$path" ] || stat --printf '%h %s %N ' "$path" | tr -d '\n'
            [ ! -f "$path" ] || head -c 9M "$path" | cksum | tr '\n' ' '; getfattr -hdm- -e hex "$path" | tail -n+2 | sort | tr '\n' ' '; echo
        done) done | sort -suk1,1"#
    ))
}

#[test]
fn sources_are_merged_with_all_that_they_are_and_a_second_run_copies_nothing() {
    let mut pool = Pool::new(3, SEALED_AND_SHRUNK);
    pool.mount("");
    pool.script(SOURCES);
    pool.script("setfacl -dm u:9:rwx mnt");
    let expected = describe(&pool, "a b");
    pool.script("touch -ad @1000 a/films/one");
    let first = pool.ctl("import mnt/in a b").exits(0);
    assert_eq!(pool.script("stat -c %X a/films/one mnt/in/films/one"), "1000\n1000\n");
    assert_eq!([number(&first["files_copied"]), number(&first["folders"])], [9, 4]);
    assert_eq!((describe(&pool, "a b"), describe(&pool, "mnt/in")), (expected.clone(), expected.clone()));
    assert_eq!(
        pool.script("dd if=mnt/in/sparse bs=7 count=1 skip=5000M iflag=skip_bytes status=none"),
        "middle\n"
    );
    assert!(number(&pool.status()["used_bytes"]) < 3 * MIB as u64);

    let second = pool.ctl("import mnt/in a b --move").exits(0);
    assert_eq!(
        ["files_copied", "files_found", "files_deleted"].map(|field| number(&second[field])),
        [0, 9, 9]
    );
    assert_eq!(pool.script("find a b"), "a\na/lost+found\nb\n");
    pool.remount("");
    assert_eq!(describe(&pool, "mnt/in"), expected);
}

#[test]
fn names_that_clash_are_reported_and_stay_and_nothing_is_overwritten() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    pool.script(
        "regenctl dataset create mnt/set; regenctl snapshot create mnt one; mkdir -p a/.snapshots a/kind b a/set/.snapshots/one a/folder a/mounted outside; echo 1 | tee a/bytes a/time a/kind/file a/set/.snapshots/one/file a/folder/file a/there >a/same
        cp -a a/same a/time b; touch -d 2001-01-01 b/time; echo 2 | tee b/bytes b/kind >mnt/there; touch -r a/bytes b/bytes; ln -s ../outside mnt/folder",
    );
    let _other = Tmpfs::new(&pool.root.join("a/mounted"), 1);
    let report = pool.ctl("import mnt a b --move").exits(1);
    let lines = |field: &str| {
        let line = |entry: &serde_json::Value| {
            format!(
                "{}: {}",
                entry["path"].as_str().unwrap().replace(pool.root.to_str().unwrap(), ""),
                entry["why"].as_str().unwrap()
            )
        };
        let mut lines = Vec::from_iter(report[field].as_array().unwrap().iter().map(line));
        lines.sort();
        lines
    };
    let clashes = [
        "/a/folder: the pool has a file of this name",
        "/a/set/.snapshots: the pool has a read-only folder of this name",
        "/a/there: the pool has this name with other bytes",
        "/b/bytes: the pool has this name with other bytes",
        "/b/kind: the pool has this name with another type",
        "/b/time: the pool has this name with another time",
    ];
    assert_eq!(lines("clashes"), clashes);
    assert_eq!(
        lines("left"),
        [
            "/a/.snapshots: it has snapshots; import any that you want by itself",
            "/a/mounted: another filesystem is mounted here; import it by itself"
        ]
    );
    assert_eq!(
        pool.script("find a b outside -type f | sort | xargs"),
        "a/folder/file a/set/.snapshots/one/file a/there b/bytes b/kind b/time\n"
    );
    assert_eq!(pool.script("cat mnt/{bytes,same,time,kind/file,there} | xargs"), "1 1 1 1 2\n");
}

#[test]
fn what_could_lose_a_file_is_refused() {
    let mut pool = Pool::new(3, "");
    pool.mount("norebuild");
    pool.script("mkdir -p a/b view mnt/in; echo 1 >a/file; echo 2 >mnt/in/only");
    let refusals = [
        ("a mnt", "not in a mounted pool"),
        ("mnt/in mnt/in", "in the pool already"),
        ("mnt a a/b", "overlap"),
        ("mnt a/file", "cannot be imported"),
        ("mnt nowhere", "cannot be imported"),
        ("mnt d1/shards", "is a disk of a pool"),
        ("mnt/in/only a", "cannot be the folder"),
    ];
    refusals.iter().for_each(|(words, why)| pool.ctl(&format!("import --move {words}")).refuses(1, &[why]));
    let said = pool.script("bindfs mnt/in view; trap 'umount -l view' EXIT; ! regenctl import mnt/in view --move 2>&1; ! flock mnt regenctl import mnt a 2>&1");
    assert!(said.contains("shows the pool's own files") && said.contains("another import"), "{said}");
    pool.take_away(2);
    pool.ctl("import mnt a --move").refuses(1, &["degraded, so no source is deleted"]);
    assert_eq!(pool.script("ls -A mnt/in a | xargs"), "a: b file mnt/in: only\n");
}

#[test]
fn what_mounting_takes_stays_outside_and_links_and_attributes_come_in() {
    let mut pool = Pool::blank(3);
    pool.script("mkdir a b; install -m600 <(echo secret) a/key; ln -s key a/alias; ln -s ../d1 a/disk");
    pool.ctl("create --encrypt --key-file a/key d0 d1 d2").exits(0);
    pool.mount(&format!("key_file={}/a/alias", pool.root.display()));
    pool.script("echo 1 >a/twin; setfattr -n user.regenfs.important -v mine a/twin; cp -a a/twin b; ln b/twin b/link; echo 2 >b/half; ln b/half other");
    let said = pool.script("regenctl import mnt a b --move 2>&1");
    assert!(said.contains("hard links lead out of the sources from 1 file"), "{said}");
    assert_eq!(pool.script("ls a b mnt | xargs"), "a: alias disk key b: mnt: half link twin\n");
    assert_eq!(
        pool.script("stat -c %h mnt/twin; getfattr -n user.regenfs.important --only-values mnt/link"),
        "2\nmine"
    );
}
