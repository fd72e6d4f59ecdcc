//! The ready hook. sendmail is a script here, and the webhook is a server on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use super::{install, mount_with_scripts};
use crate::support::*;

/// Gives its port, and the requests so far. It refuses those for `/refused`.
fn webhook() -> (u16, Arc<Mutex<Vec<String>>>) {
    let (listener, heard) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Mutex<Vec<String>>>::default());
    let (port, requests) = (listener.local_addr().unwrap().port(), heard.clone());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten().map(BufReader::new) {
            let mut request = String::new();
            while stream.read_line(&mut request).unwrap() > 2 {}
            let len = request.lines().find_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok());
            (&mut stream).take(len.unwrap()).read_to_string(&mut request).unwrap();
            let code = if request.starts_with("POST /refused") { 403 } else { 200 };
            requests.lock().unwrap().push(request);
            write!(stream.get_mut(), "HTTP/1.1 {code} -\r\nContent-Length: 0\r\n\r\n").unwrap();
        }
    });
    (port, heard)
}

fn configure(pool: &Pool, lines: &str) {
    std::fs::write(pool.root.join("notify.conf"), format!("state = {}/state\n{lines}", pool.root.display()))
        .unwrap();
}

/// A pool that mails, and fails to while there is a file `down`.
fn telling(mut pool: Pool, options: &str) -> Pool {
    configure(&pool, "mail = admin");
    install(&pool, "sendmail", "echo >>tries; [ ! -e down ] && cat >letter && cat letter >>mail");
    install(
        &pool,
        "hook",
        &format!("'{REGENCTL}' notify --config notify.conf; code=$?; echo $REGENFS_STATE >>runs; exit $code"),
    );
    mount_with_scripts(&mut pool, &format!("on_event=bin/hook,{options}"));
    pool
}

fn subjects(pool: &Pool) -> Vec<String> {
    let mail = std::fs::read_to_string(pool.root.join("mail")).unwrap_or_default();
    mail.lines()
        .filter(|line| line.starts_with("Subject: "))
        .map(|line| line.split_once("/mnt ").unwrap().1.to_owned())
        .collect()
}

#[track_caller]
fn wait_for_the_hook(pool: &Pool, state: &str) {
    wait_until("the hook has run", || pool.script("tail -1 runs || true").trim() == state);
}

#[test]
fn a_lost_disk_is_told_once_and_one_that_flaps_ends_on_the_bad_news() {
    let mut pool = telling(Pool::new(4, ""), "");
    pool.take_away(1);
    wait_for_the_hook(&pool, "degraded");
    let letter = pool.script("cat letter; rm runs");
    assert!(
        letter.contains("/d1 is missing")
            && letter.contains("can lose 1 disk more")
            && letter.contains("Next: bring"),
        "{letter}"
    );
    pool.unmount();
    mount_with_scripts(&mut pool, "on_event=bin/hook");
    wait_for_the_hook(&pool, "degraded");
    assert_eq!(subjects(&pool), ["has lost a disk"]);
    for _ in 0..4 {
        pool.bring_back(1);
        wait_for_the_hook(&pool, "healthy");
        pool.take_away(1);
        wait_for_the_hook(&pool, "degraded");
    }
    assert_eq!(
        subjects(&pool),
        ["has lost a disk", "is well again", "has lost a disk", "is well again", "has lost a disk"]
    );
    assert!(pool.script("cat letter").contains("keeps coming and going"));
}

#[test]
fn the_end_of_a_rebuild_is_told_although_the_pool_stays_nearly_full() {
    let pool = telling(Pool::in_memory(&[24; 3], ""), "");
    let told = |what: &str| wait_until(what, || subjects(&pool).iter().any(|subject| subject == what));
    Files::default().write(
        &pool.mnt,
        "most",
        pool.status()["available_bytes"].as_u64().unwrap() as usize / 100 * 94,
    );
    told("is nearly full");
    assert!(pool.script("regenctl status mnt").contains("Warning: the pool is nearly full"));
    pool.script("mv d1/label d1/label.copy .");
    told("has lost a disk");
    pool.script("mv label label.copy d1");
    told("has its protection back");
    assert!(pool.script("cat letter").contains("Still: the pool is nearly full"));
}

#[test]
fn a_bad_scrub_a_failed_replica_and_a_full_pool_are_told_and_a_message_that_fails_is_sent_later() {
    let pool = telling(Pool::in_memory(&[24; 3], ""), "");
    let told = |what: &str| wait_until(what, || subjects(&pool).iter().any(|subject| subject == what));
    let mut files = Files::mixed(&pool.mnt, 2 * MIB);
    pool.sync();
    pool.damage(0);
    pool.ctl("scrub mnt").exits(0);
    told("has failed a scrub");
    pool.script("regenctl create r0 r1; regenctl replicate mnt --to r0; rm -r r0 r1; ! regenctl replicate mnt --to r0");
    told("cannot update a replica");
    pool.script("touch down; rm tries");
    files.write(&pool.mnt, "filler", super::number(&pool.status()["available_bytes"]) as usize * 94 / 100);
    wait_until("it has been tried", || {
        pool.root.join("tries").exists() && pool.log().contains("exit status: 75")
    });
    pool.script("rm down");
    told("is nearly full");
    assert_eq!(subjects(&pool).len(), 3);
}

#[test]
fn the_test_reaches_each_webhook_and_names_no_secret() {
    let (pool, (port, heard)) = (Pool::blank(0), webhook());
    let test = || pool.ctl("notify --test --config notify.conf");
    test().refuses(1, &["notify.conf cannot be read"]);
    configure(&pool, "# nothing yet\n");
    test().refuses(1, &["names nobody"]);
    for (line, why) in [
        ("url = ntfy.sh/a", "https://"),
        ("token = a", "comes after"),
        ("mail = -oQ", "no mail address"),
        ("mial = a", "the keys are"),
    ] {
        configure(&pool, line);
        test().refuses(1, &["line 2", why]);
    }
    configure(
        &pool,
        &format!(
            "URL = \"http://127.0.0.1:{port}/a#b\"  # ntfy\r\ntoken=t\"k\r\n\r\nurl=http://127.0.0.1:{port}/refused\njson = content"
        ),
    );
    let ran = test();
    ran.refuses(1, &["HTTP status 403"]);
    assert!(
        !format!("{ran:?}").contains("refused") && ran.exits(1)["sent"][0] == format!("127.0.0.1:{port}")
    );
    let mut heard = heard.lock().unwrap().clone();
    heard.sort();
    assert!(
        heard[0].contains("Authorization: Bearer t\"k\r\n")
            && heard[0].contains("Title: regenfs on ")
            && heard[0].ends_with("needs you.\n"),
        "{heard:?}"
    );
    assert!(
        !heard[1].contains("Bearer") && heard[1].contains("\r\n\r\n{\"content\":\"regenfs on "),
        "{heard:?}"
    );
}
