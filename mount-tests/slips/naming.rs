//! A command touches only what it names.

use super::*;

#[test]
fn a_folder_stands_for_its_pool_only_in_a_report() {
    let pool = mounted(4, "--encrypt");
    pool.script(
        "mkdir mnt/vm; echo private >mnt/diary; regenctl snapshot create mnt s; regenctl create r0 r1",
    );
    let before =
        [pool.ctl("get mnt").stdout, pool.ctl("snapshot list mnt").stdout, pool.ctl("key list mnt").stdout];
    let name_it = format!("name {}\n", pool.mnt.display());
    for words in [
        "set FOLDER snapshots=daily:1",
        "convert FOLDER --parity 1",
        "replicate FOLDER --to r0",
        "extract FOLDER --to out",
        "send FOLDER s",
        "snapshot create FOLDER",
        "snapshot delete FOLDER s",
        "key add FOLDER --recovery",
        "key remove FOLDER 1",
        "add FOLDER --disk d4",
        "offline FOLDER --disk d1",
        "scrub FOLDER",
        "compact mnt FOLDER",
        "pause FOLDER",
        "cancel FOLDER",
        "promote FOLDER",
        "replicate mnt --to FOLDER",
    ] {
        for folder in ["mnt/vm", "d0,mnt/vm", "mnt/.snapshots/s", "mnt/absent"] {
            let ran = run(&mut pool.command(REGENCTL, &words.replace("FOLDER", folder)));
            ran.refuses(1, &["only a folder", &name_it]);
            assert_eq!(ran.stdout, "");
        }
    }
    let after = ["get", "snapshot list", "key list"].map(|words| pool.ctl(&format!("{words} mnt/vm")).stdout);
    assert!(before == after && !pool.root.join("out").exists());
    for words in ["status mnt/vm", "scrub mnt/vm --check", "iostat mnt/vm", "snapshot diff mnt/vm s"] {
        is_quiet(pool.ctl(words));
    }
}

#[test]
fn a_bind_mount_names_the_pool_and_warns_if_it_shows_a_part() {
    let pool = mounted(3, "");
    let said = on_a_users_machine(
        &pool,
        "trap - EXIT; mkdir -p mnt/vm/deep all part; mount --bind mnt all; mount --bind mnt/vm part
        for place in all part part/deep; do regenctl snapshot create $place 2>&1 | tr -d '\\n' || true; echo; done",
    );
    let said: Vec<&str> = said.lines().collect();
    assert!(
        said[0].starts_with("Took") && said[1].contains("only a part") && said[1].contains("Took"),
        "{said:?}"
    );
    assert!(said[2].ends_with(&format!("name {}", pool.mnt.display())) && snapshot_names(&pool).len() == 2);
}

#[test]
fn what_is_given_twice_is_combined_or_refused() {
    let (mut pool, other) = (mounted(3, ""), mounted(2, ""));
    for second in [&other.mnt, &other.disks[0]] {
        pool.ctl(&format!("compact mnt {}", second.display())).refuses(1, &["one pool at a time"]);
    }
    for words in
        ["compact mnt d1", "compact d1 mnt", "set mnt compression=zstd compression=zstd snapshots=daily:2"]
    {
        is_quiet(pool.ctl(words));
    }
    pool.ctl("set mnt snapshots=hourly:24 snapshots=daily:7").refuses(2, &["twice", "hourly:24,daily:7"]);
    pool.ctl("set mnt --disk d0 domain=a domain=b").refuses(2, &["domain is given twice"]);
    pool.ctl("--key-file a key list mnt --key-file=b").refuses(2, &["twice"]);
    assert_eq!(pool.ctl("get mnt").exits(0)["snapshots"], "daily:2");
    pool.remount("snapdir=one,snapdir=two");
    assert!(pool.log().contains("\"snapdir=one\" is not used"));
}
