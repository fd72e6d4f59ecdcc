//! History outlasts a wrong clock and a wrong schedule.

use std::fs;

use super::*;

const DAY: i64 = 86_400;

/// Moves the daemon's date to `seconds` from the true one, and has it take a snapshot there.
fn work_at(pool: &Pool, seconds: i64) {
    let before = snapshot_names(pool).pop();
    fs::write(pool.mnt.join("file"), seconds.to_string()).unwrap();
    set_clock(pool, seconds);
    wait_until("there is a new snapshot", || snapshot_names(pool).pop() != before);
}

fn set_clock(pool: &Pool, seconds: i64) {
    fs::write(pool.root.join("next"), format!("{seconds:+}")).unwrap();
    fs::rename(pool.root.join("next"), pool.root.join("clock")).unwrap();
}

fn boot_at(pool: &mut Pool, seconds: i64) {
    set_clock(pool, seconds);
    let mut command = pool.command(REGENFS, "");
    command.env("LD_PRELOAD", shell(&pool.root, "ls /usr/lib/*/faketime/libfaketimeMT.so.1").trim());
    command.env("FAKETIME_TIMESTAMP_FILE", pool.root.join("clock"));
    command.env("FAKETIME_NO_CACHE", "1").env("DONT_FAKE_MONOTONIC", "1");
    pool.mount_by(command, "");
}

/// With a snapshot for each of six days, the last of them today.
fn with_six_days(schedule: &str) -> Pool {
    let mut pool = Pool::new(3, "");
    boot_at(&mut pool, -5 * DAY);
    is_quiet(pool.ctl(&format!("set mnt snapshots={schedule}")));
    wait_until("there is a snapshot", || !snapshot_names(&pool).is_empty());
    (-4..=0).for_each(|day| work_at(&pool, day * DAY));
    pool
}

#[test]
fn boots_with_a_wrong_clock_cost_no_snapshot() {
    let mut pool = with_six_days("daily:7");
    // The seventh is for a midnight that passes during the test.
    let history = snapshot_names(&pool);
    for days in [-9000_i64, 5000, -8000, 6000, 90, -90, 120] {
        fs::write(pool.mnt.join("file"), days.to_string()).unwrap();
        pool.unmount();
        let count = fs::read_to_string(pool.root.join("log")).unwrap().len();
        boot_at(&mut pool, days * DAY);
        let year = shell(&pool.root, &format!("date -ud '{days} days' +@GMT-%Y.%m"));
        wait_until("it is misdated", || snapshot_names(&pool).pop().unwrap().starts_with(year.trim()));
        work_at(&pool, 0);
        assert!(!pool.log()[count..].contains("has expired"), "{}", pool.log());
    }
    assert_eq!(snapshot_names(&pool)[..5], history[..5]);
    (1..=9).for_each(|day| work_at(&pool, (130 + day) * DAY));
    wait_until("the schedule is kept again", || snapshot_names(&pool).len() <= 8);
}

#[test]
fn a_tighter_schedule_names_what_it_expires_and_spares_that_for_a_day() {
    let mut pool = with_six_days("daily:30");
    let history = snapshot_names(&pool);
    let (doomed, kept) = history.split_at(history.len() - 2);
    let names: Vec<&str> = doomed.iter().map(String::as_str).collect();
    assert!(on_a_terminal(&pool, "set mnt snapshots=daily:2", "n").code == 1);
    assert_eq!(pool.ctl("get mnt").exits(0)["snapshots"], "daily:30");
    let json = warns(pool.ctl("set mnt snapshots=daily:2"), &names);
    assert!(!json["warnings"][0].as_str().unwrap().contains(&kept[0]));
    pool.kill();
    boot_at(&mut pool, DAY - 3600);
    assert!(pool.status()["warnings"][0].as_str().unwrap().contains("the new schedule expires"));
    is_quiet(pool.ctl("set mnt snapshots=daily:30"));
    // The new schedule looks at the files once, and may see the first change before the clock has moved.
    work_at(&pool, 2 * DAY);
    work_at(&pool, 4 * DAY);
    assert!(snapshot_names(&pool).starts_with(&history) && !pool.log().contains("has expired"));
    warns(pool.ctl("set mnt snapshots=daily:2"), &names);
    let expiry = |pool: &Pool| {
        pool.ctl("snapshot list mnt").exits(0)["snapshots"][0]["expires_unix"].as_i64().unwrap()
    };
    let first = expiry(&pool);
    set_clock(&pool, 6 * DAY);
    wait_until("the day has moved with the clock", || expiry(&pool) > first + DAY);
    let left = expiry(&pool) - shell(&pool.root, "date +%s").trim().parse::<i64>().unwrap();
    pool.unmount();
    boot_at(&mut pool, left - 12);
    // The last of them stays, since the days that the clock has skipped may not have passed.
    wait_until("they have expired", || snapshot_names(&pool).len() == 3);
    assert!(doomed.iter().all(|name| pool.log().contains(&format!("\"{name}\" has expired"))));
}
