//! The way back after a failover.

use std::io::{Read, Seek, Write};

use super::*;

/// The commands of a section of the runbook, each without its `regenctl`.
fn commands_of(heading: &str) -> Vec<&'static str> {
    let section =
        include_str!("../../docs/runbook.md").split("\n## ").find(|section| section.starts_with(heading));
    section.unwrap().lines().filter_map(|line| line.trim().strip_prefix("regenctl ")).collect()
}

#[test]
fn the_round_trip_of_the_runbook_sends_only_what_has_changed_and_loses_nothing() {
    let machines = Machines::new();
    let Machines { source: home, replica: backup, sshd } = &machines;
    ["home", "backup"].iter().for_each(|host| sshd.allow(host, "restrict"));
    let mut commands = commands_of("The source of a replica is lost").into_iter();
    let mut next = |pool: &Pool| {
        let words = commands.next().unwrap().replace("/srv/pool", home.mnt.to_str().unwrap());
        machines.ctl(pool, &words.replace("/srv/copy", backup.mnt.to_str().unwrap()))
    };
    Files::default().write(&home.mnt, "large", 20 * MIB);
    machines.ctl(home, &format!("replicate mnt --to backup:{}", backup.mnt.display())).exits(0);
    shell(&home.mnt, "echo never sent >alone");
    let alone = describe(&home.mnt);

    next(backup).exits(0);
    shell(&backup.mnt, "echo meanwhile >new; mv large moved");
    machines.replicate("").refuses(1, &["not a replica", "replicate the other way"]);
    next(backup).refuses(1, &["--rewind", "1 change", "/alone"]);
    let rewound = next(backup).exits(0);
    assert_eq!((&rewound["bytes_sent"], &rewound["rewound"]), (&json!(10), &json!(true)));
    let saved = home.mnt.join(".snapshots").join(rewound["saved_as"].as_str().unwrap());
    assert_eq!(describe(&saved), alone);
    machines.assert_are_equal();
    assert!(fs::write(home.mnt.join("file"), "").is_err());

    shell(&backup.mnt, "echo the last >>new");
    next(backup).exits(0);
    next(home).exits(0);
    shell(&home.mnt, "echo at home again >>new");
    assert_eq!(next(home).exits(0)["saved_as"], Value::Null);
    assert_eq!(commands.next(), None);
    machines.assert_are_equal();
    assert_eq!(
        shell(&home.mnt, "cat new .snapshots/before-rewind-*/alone"),
        "meanwhile\nthe last\nat home again\nnever sent\n"
    );
    assert_eq!([count_held(home), count_held(backup)], [1, 0]);
    assert_eq!((&backup.status()["replicas"], &machines.record()["behind"]), (&json!([]), &json!(false)));
}

#[test]
fn a_program_that_has_a_file_open_through_a_failback_loses_nothing_that_was_accepted() {
    let (old, new) = (mounted(3, ""), mounted(3, ""));
    shell(&old.mnt, "echo common >file");
    old.ctl(&format!("replicate mnt --to {}", new.mnt.display())).exits(0);
    new.ctl("promote mnt").exits(0);
    shell(&new.mnt, "echo theirs, and longer >>file");
    let mut file = fs::File::options().read(true).append(true).open(old.mnt.join("file")).unwrap();
    file.write_all(b"ours\n").unwrap();

    let back = format!("replicate mnt --to {} --rewind", old.mnt.display());
    assert_eq!(new.ctl(&format!("{back} --dry-run")).exits(0)["bytes_to_send"], 19);
    assert_eq!(old.status()["replica"], false);
    let saved = new.ctl(&back).exits(0)["saved_as"].as_str().unwrap().to_owned();
    assert_eq!(file.write_all(b"too late\n").unwrap_err().raw_os_error(), Some(libc::EROFS));
    assert_eq!(
        shell(&old.mnt, &format!("cat .snapshots/{saved}/file file")),
        "common\nours\ncommon\ntheirs, and longer\n"
    );
    let mut text = String::new();
    file.rewind().and_then(|()| file.read_to_string(&mut text)).unwrap();
    assert_eq!(text, "common\ntheirs, and longer\n");
}

/// A source, and its replica after a failover.
fn after_a_failover(old: Pool) -> (Pool, Pool, String) {
    let new = mounted(3, "");
    old.ctl(&format!("replicate mnt --to {} --skip-damaged", new.mnt.display()));
    new.ctl("promote mnt").exits(0);
    let back = format!("replicate mnt --to {}", old.mnt.display());
    (old, new, back)
}

#[test]
fn what_the_replica_never_got_counts_as_what_the_old_pool_has_alone() {
    let mut old = mounted(3, "");
    old.script("regenctl dataset create mnt/private replicate=off; echo mine >mnt/private/file");
    append_damage(&mut old, "damaged");
    let (old, new, back) = after_a_failover(old);
    old.ctl("set mnt/private replicate=on").exits(0);
    new.ctl(&back).refuses(1, &["--rewind", "not sent (/private)", "left out as damaged (/damaged)"]);
    new.ctl(&format!("{back} --rewind")).exits(0);
    assert_eq!(shell(&old.mnt, "ls .snapshots/before-rewind-*"), "damaged\nprivate\n");
}

#[test]
fn what_each_side_has_made_meanwhile_is_never_taken_for_the_other() {
    let (old, new, back) = after_a_failover(mounted(3, ""));
    let mut log =
        fs::File::options().read(true).write(true).create_new(true).open(old.mnt.join("log")).unwrap();
    shell(&old.mnt, "mkdir folder");
    new.script("echo secret >mnt/payroll; regenctl dataset create mnt/photos; echo picture >mnt/photos/one");
    let saved = new.ctl(&format!("{back} --rewind")).exits(0)["saved_as"].as_str().unwrap().to_owned();
    assert!(!log.read(&mut [0; 9]).is_ok_and(|len| len > 0));
    old.ctl("promote mnt").exits(0);
    assert!(log.write_all(b"overwritten").and_then(|()| log.sync_all()).is_err());
    assert_eq!(shell(&old.mnt, "cat payroll"), "secret\n");
    old.ctl(&format!("snapshot restore mnt {saved}")).exits(0);
    old.ctl(&format!("replicate mnt --to {}", new.mnt.display())).exits(0);
    assert_eq!(shell(&new.mnt, "ls; cat photos/one"), "folder\nlog\nphotos\npicture\n");
}

#[test]
fn an_old_pool_that_is_too_full_for_both_histories_has_a_way_out() {
    let mut old = Pool::in_memory(&[32; 2], "");
    old.mount("");
    let (old, new, back) = after_a_failover(old);
    let mut files = Files::default();
    Files::default().write(&old.mnt, "alone", 18 * MIB);
    files.write(&new.mnt, "new", 18 * MIB);
    new.ctl(&format!("{back} --rewind")).refuses(1, &["too full", "regenctl promote", "before-rewind"]);
    old.script("regenctl promote mnt; mv mnt/alone saved; regenctl snapshot delete mnt $(ls mnt/.snapshots | grep before-rewind)");
    new.ctl(&format!("{back} --rewind")).exits(0);
    files.verify(&old.mnt);
}

#[test]
fn two_replicas_of_a_busy_source_can_follow_each_other_when_it_is_lost() {
    let [source, one, other] = [(); 3].map(|()| mounted(2, ""));
    let to = |pool: &Pool| format!("replicate mnt --to {}", pool.mnt.display());
    for replica in [&one, &other, &one, &other] {
        shell(&source.mnt, "echo more >>file");
        source.ctl(&to(replica)).exits(0);
    }
    one.ctl("promote mnt").exits(0);
    shell(&one.mnt, "echo its own >>file");
    one.ctl(&to(&other)).refuses(0, &["which this pool lacks", "will show this pool's files"]);
    assert_eq!(describe(&other.mnt), describe(&one.mnt));
}
