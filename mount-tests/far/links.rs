//! Connections that are cut, stalled and killed.

use std::fs;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::*;
use crate::suites::fsx;

/// The processes below `parent` that run `program`.
fn descendants(parent: u32, program: &str) -> Vec<Pid> {
    let threads = fs::read_dir(format!("/proc/{parent}/task")).into_iter().flatten().flatten();
    let lists: Vec<String> =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok()).collect();
    let below = |child: &str| {
        let is_it =
            fs::read_to_string(format!("/proc/{child}/comm")).is_ok_and(|name| name.trim() == program);
        let own = Pid::from_raw(child.parse().unwrap()).filter(|_| is_it);
        descendants(child.parse().unwrap(), program).into_iter().chain(own)
    };
    lists.iter().flat_map(|list| list.split_whitespace()).flat_map(below).collect()
}

/// Runs `work` while one connection after another is harmed, and now and then all at once. Gives how often.
fn under_fire(pool: &Pool, work: impl FnOnce() + Send) -> usize {
    let mut rng = fastrand::Rng::with_seed(1);
    std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        let (lines, mut count) = (&pool.hosts().lines, 0);
        while !worker.is_finished() {
            let line = rng.choice(lines).unwrap();
            let mut kill = |parent: u32, program: &str| {
                rng.choice(descendants(parent, program)).map(|pid| kill_process(pid, Signal::KILL))
            };
            match count % 5 {
                0 => lines.iter().for_each(Line::cut),
                1 => _ = kill(pool.pid(), "ssh"),
                2 => _ = kill(pool.hosts().sshd.pid(), "regenctl"),
                3 => line.cut(),
                _ => line.set(Condition::Stalled),
            }
            std::thread::sleep(Duration::from_millis(if count % 5 == 0 { 1500 } else { 300 }));
            line.set(Condition::Sound);
            count += 1;
        }
        count
    })
}

#[test]
fn fsx_and_a_rebuild_go_on_while_connections_are_cut_stalled_and_killed() {
    let mut pool = mounted(6, &format!("--code miser --parity 3 {SEALED_AND_SHRUNK}"), "norebuild");
    let mut files = Files::default();
    let harms = under_fire(&pool, || {
        succeed(&mut fsx(&pool, "mnt", 1, scaled(1500, 100_000)));
        files = Files::mixed(&pool.mnt, scaled(60, 1000) * MIB);
        pool.sync();
    });
    assert!(harms >= 3, "{harms}");
    let written = fs::read(pool.mnt.join("fsx1")).unwrap();
    let rebuild = || wait_until("the pool is whole", || pool.ctl("rebuild mnt").code == 0);
    rebuild();
    pool.wipe(5);
    pool.wait_for_state("degraded");
    assert!(under_fire(&pool, || _ = pool.ctl(&format!("rebuild mnt --rate {}M", scaled(30, 100)))) >= 2);
    rebuild();
    assert_eq!(pool.ctl("scrub mnt --full --check").exits(0)["errors_found"], 0);
    assert!(
        disks(&pool)
            .iter()
            .all(|disk| disk["checksum_errors"] == 0 && (disk["read_errors"] == 0 || disk["host"] == "h5"))
    );
    pool.assert_whole(&files);
    assert!(fs::read(pool.mnt.join("fsx1")).unwrap() == written);
}

#[test]
fn a_link_that_dies_hangs_or_crawls_is_an_absence_and_comes_back_by_itself() {
    let mut pool = mounted(7, "--data 3 --parity 4", "");
    let mut files = Files::mixed(&pool.mnt, 3 * MIB);
    pool.sync();
    let lines = &pool.hosts().lines;
    lines
        .iter()
        .zip([Condition::Dead, Condition::Stalled, Condition::Crawling])
        .for_each(|(line, harm)| line.set(harm));
    files.write(&pool.mnt, "meanwhile", 9 * MIB);
    pool.sync();
    wait_until("all three are missing", || disks(&pool)[..3].iter().all(|disk| disk["state"] == "missing"));
    assert_eq!(pool.status()["can_lose"], 1);
    assert!(
        disks(&pool)[0]["detail"].as_str().unwrap().contains("h0 cannot be reached"),
        "{}",
        disks(&pool)[0]
    );
    lines.iter().for_each(|line| line.set(Condition::Sound));
    pool.wait_for_state("healthy");
    assert_no_disk_is_blamed(&pool);
    pool.assert_whole(&files);
}

#[test]
fn a_second_writer_is_kept_out_and_a_dead_one_is_not_waited_for_for_ever() {
    let mut pool = mounted(3, "", "");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.sync();
    // A mount on the far machine takes the same lock.
    pool.script("for disk in d0 d1 d2; do if flock -n $disk true; then exit 1; fi; done");
    fs::create_dir(pool.root.join("other")).unwrap();
    pool.regenfs(&format!("{} other", url(&pool, 1))).refuses(1, &["already mounted"]);

    // This machine loses its power: the far ends hear nothing more, not even that.
    let clients = descendants(pool.pid(), "ssh");
    assert_eq!(clients.len(), 3);
    pool.hosts().lines.iter().for_each(Line::strand);
    pool.kill();
    let is_gone =
        |pid: &Pid| !fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z"));
    wait_until("ssh has ended with the daemon", || clients.iter().all(is_gone));
    pool.mount("");
    assert!(pool.log().contains("waiting for another regenfs"), "{}", pool.log());
    files.verify(&pool.mnt);
    pool.wait_for_state("healthy");
}

#[test]
fn a_far_end_that_hangs_with_its_lock_keeps_only_its_own_disk_from_a_mount() {
    let mut pool = mounted(4, "--parity 2", "");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.unmount();
    let folder = |index: usize| fs::File::open(pool.root.join(format!("d{index}"))).unwrap();
    let stuck = folder(0);
    stuck.lock().unwrap();
    pool.mount("norebuild");
    assert!(disks(&pool)[0]["detail"].as_str().unwrap().contains("hangs there"));
    files.verify(&pool.mnt);
    drop(stuck);
    wait_until("it is back", || disks(&pool).iter().all(|disk| disk["state"] != "missing"));
}
