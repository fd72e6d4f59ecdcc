//! `import --move`: on full disks, killed, and with sources or copies that change under it.

use std::fs;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use super::importing::describe;
use super::number;
use crate::support::*;

/// The pool is at `dN/pool`, beside the files.
fn on_the_sources(sizes: &[usize], flags: &str, fill: impl FnOnce(&Pool)) -> Pool {
    let mut pool = Pool::blank(sizes.len());
    pool.devices = pool.disks.iter().zip(sizes).map(|(disk, &size)| Device::new(disk, size)).collect();
    fill(&pool);
    pool.disks.iter_mut().for_each(|disk| disk.push("pool"));
    let mut pool = pool.created(flags);
    pool.mount("");
    pool
}

#[test]
fn nearly_full_disks_become_the_pool_and_one_that_is_too_small_loses_nothing() {
    let mut files = Files::default();
    // Four disks at four fifths, and the one that had the parity.
    let mut pool = on_the_sources(&[72; 5], "--parity 1", |pool| {
        for (disk, index) in (0..4).flat_map(|disk| (0..25).map(move |index| (disk, index))) {
            files.write(
                &pool.disks[disk],
                &format!("share{}/{disk}-{index}", index % 3),
                2 * MIB + 2 * index,
            );
        }
    });
    assert!(number(&pool.status()["available_bytes"]) < files.total() as u64 / 4);
    let report = pool.ctl("import mnt d0 d1 d2 d3 --move").exits(0);
    assert_eq!(number(&report["files_deleted"]), 100);
    assert_eq!(pool.script("ls d0 d3 | xargs"), "d0: lost+found pool d3: lost+found pool\n");

    let mut more = Files::default();
    (0..40).for_each(|index| more.write(&pool.root.join("more"), &format!("more{index}"), 2 * MIB));
    let report = pool.ctl("import mnt more --move");
    report.refuses(1, &["no room for"]);
    let stayed = files_under(&pool.root.join("more"));
    assert!((1..40).contains(&stayed.len()) && report.exits(1)["files_without_room"] == stayed.len());
    let mut left = Files::default();
    left.0.extend(more.0.extract_if(.., |name, _| pool.root.join("more").join(name).exists()));
    left.verify(&pool.root.join("more"));
    files.0.extend(more.0);
    assert_eq!(files_under(&pool.mnt).len(), files.0.len());
    pool.assert_whole(&files);
}

#[test]
fn a_run_that_is_killed_or_loses_its_daemon_at_any_moment_is_finished_by_the_next() {
    let mut rng = fastrand::Rng::with_seed(1);
    // So small that sources go in many batches.
    let mut pool = on_the_sources(&[32; 3], "", |pool| {
        for (disk, index) in (0..2).flat_map(|disk| (0..60).map(move |index| (disk, index))) {
            Files::default().write(
                &pool.disks[disk],
                &format!("{}/{disk}-{index}", index % 7),
                rng.usize(..500_000),
            );
        }
        pool.script("for file in d0/1/*; do ln $file d0/2/link-${file##*/}; done; setfacl -Rm u:5:r d?/3; touch -d 2001-01-01 d?/[0-9]");
    });
    pool.script("mkdir plain; cp -a d[01]/[0-9] plain");
    let expected = describe(&pool, "plain");
    let mut kills = 0;
    for round in 0.. {
        let mut import = pool
            .command(REGENCTL, "import mnt d0 d1 --move")
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let progress = || {
            ["mnt", "d0", "d1"].map(|top| {
                files_under(&pool.root.join(top))
                    .iter()
                    .filter(|file| !file.to_string_lossy().contains("/pool/"))
                    .count()
            })
        };
        let (before, steps) = (progress(), rng.usize(1..scaled(12, 3)));
        while import.try_wait().unwrap().is_none()
            && progress().iter().zip(before).all(|(now, then)| now.abs_diff(then) < steps)
        {}
        if round % 4 == 3 {
            pool.kill();
            import.wait().unwrap();
            pool.mount("");
        }
        _ = import.kill();
        match import.wait().unwrap().code() {
            Some(0) => break,
            _ => kills += 1,
        }
        assert!(round < 500);
    }
    assert!(kills > 3, "{kills}");
    assert_eq!(describe(&pool, "mnt"), expected);
    assert_eq!(pool.script("ls d0 d1 | xargs"), "d0: lost+found pool d1: lost+found pool\n");
}

/// Runs an import, and `meanwhile` once `mnt/file` has been copied and is waiting for the disks.
fn import_with_a_pause(pool: &Pool, meanwhile: impl FnOnce()) -> Ran {
    // The last file keeps the import from going on to its sources' deletion: opening it waits for the lease.
    let last = fs::File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(true)
        .open(pool.root.join("a/zz"))
        .unwrap();
    let script = "import fcntl, signal, sys; signal.signal(signal.SIGIO, lambda *_: print(flush=True)); fcntl.fcntl(0, fcntl.F_SETLEASE, fcntl.F_WRLCK); print(flush=True)\nwhile True: signal.pause()";
    let mut holder =
        pool.command("python3", "-c").arg(script).stdin(last).stdout(Stdio::piped()).spawn().unwrap();
    let mut told = std::io::BufRead::lines(std::io::BufReader::new(holder.stdout.take().unwrap()));
    told.next().unwrap().unwrap();
    std::thread::scope(|scope| {
        let import = scope.spawn(|| pool.ctl("import mnt a --move"));
        told.next().unwrap().unwrap();
        meanwhile();
        kill_process(Pid::from_child(&holder), Signal::KILL).unwrap();
        holder.wait().unwrap();
        import.join().unwrap()
    })
}

#[test]
fn a_source_stays_if_it_changes_is_in_use_or_its_copy_is_not_whole_on_the_disks() {
    let mut pool = Pool::new(3, "");
    pool.mount("norebuild");
    pool.script("mkdir a; echo old | tee a/{changed,copy-changed,deleted,in-use,quiet} >a/replaced");
    let mut writer = None;
    let report = import_with_a_pause(&pool, || {
        pool.script("echo new >a/changed; touch -r mnt/changed a/changed; echo new >a/new; mv a/new a/replaced; rm a/deleted; echo mine >mnt/copy-changed");
        writer = Some(fs::File::options().append(true).open(pool.root.join("a/in-use")).unwrap());
    });
    assert_eq!(report.exits(1)["left"].as_array().unwrap().len(), 5, "{report:?}");
    assert_eq!(
        pool.script("ls a | xargs; ls mnt | xargs"),
        "changed copy-changed in-use replaced\ncopy-changed deleted in-use quiet zz\n"
    );
    drop(writer);
    pool.script("rm a/copy-changed mnt/zz");
    wait_until("no child has the file open any more", || pool.ctl("import mnt a --move").code == 0);
    assert_eq!(
        pool.script("cat mnt/{changed,replaced,in-use,copy-changed} | xargs; ls a"),
        "new new old mine\n"
    );

    pool.script("rm mnt/*; regenctl compact mnt; head -c 3M /dev/urandom >a/file");
    let report = import_with_a_pause(&pool, || {
        pool.sync();
        shards_on(&pool.disks[2]).iter().for_each(|shard| flip(shard, 9));
    });
    report.refuses(1, &["could be read back"]);
    pool.script("cp a/file original; regenctl scrub mnt; regenctl import mnt a --move; cmp original mnt/file; [ ! -e a/file ]");
}

#[test]
fn a_move_goes_on_where_a_copy_has_filled_the_pool() {
    let mut files = Files::default();
    let mut pool = on_the_sources(&[40; 3], "--parity 1", |pool| {
        for (disk, index) in (0..3).flat_map(|disk| (0..50).map(move |index| (disk, index))) {
            files.write(&pool.disks[disk], &format!("share/{disk}-{index}"), 300_000);
        }
    });
    pool.ctl("import mnt d0 d1 d2").refuses(1, &["no room for"]);
    let refusal = pool.script("for n in $(seq 9999); do head -c 4K /dev/urandom >mnt/fill$n || break; done 2>&1; for n in $(seq 99999); do touch mnt/empty$n || break; done 2>&1");
    assert!(refusal.contains("cannot touch"), "{refusal}");
    assert!(number(&pool.ctl("import mnt d0 d1 d2 --move").exits(0)["files_found"]) > 20);
    pool.assert_whole(&files);
}

#[test]
fn large_files_move_while_there_is_room_for_them() {
    let mut files = Files::default();
    let mut pool = on_the_sources(&[64; 3], "--parity 1", |pool| {
        for disk in 0..2 {
            (0..30).for_each(|index| files.write(&pool.disks[disk], &format!("a{disk}-{index}"), MIB));
            files.write(&pool.disks[disk], &format!("z{disk}"), 12 * MIB);
        }
    });
    assert_eq!(pool.ctl("import mnt d0 d1 --move").exits(0)["files_deleted"], 62);
    pool.assert_whole(&files);
}

#[test]
fn a_folder_of_the_pool_that_is_bound_over_a_source_meanwhile_is_left_alone() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    pool.script("mkdir -p s/{a,m}; head -c 60M /dev/zero >s/a/file; echo 1 >s/m/file; regenctl import mnt s");
    // The marker shows that the survey is over. Beside another FUSE mount, a child process does the work.
    let said = pool.script(
        "setsid regenctl import mnt s --move 2>&1 & import=$!
        until getfattr -n user.regenfs.import mnt/m &>/dev/null || ! kill -0 $import; do :; done
        kill -STOP -- -$import; mount --bind mnt/m s/m; trap 'umount s/m' EXIT; kill -CONT -- -$import; wait $import || true",
    );
    assert!(said.contains("mounted over it"), "{said}");
    assert_eq!(pool.script("cat mnt/m/file s/m/file"), "1\n1\n");
}
