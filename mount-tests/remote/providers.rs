//! The habits of real providers, as their documents and their users tell them.

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::*;
use crate::support::provider::{Act, Request};

const NO_CONDITIONS: &str = "does not honour conditional writes";

fn is_conditional(request: &Request) -> bool {
    request.method == "PUT"
        && ["if-match", "if-none-match"].iter().any(|name| request.headers.contains_key(*name))
}

/// Makes a pool and uses it until its lease has been renewed, and gives the daemon's log.
fn use_with(habit: impl FnMut(&mut Request) -> Act + Send + 'static) -> String {
    let provider = Provider::start();
    provider.behave(habit);
    let mut pool = blank(&provider, 3, 3).created("");
    pool.mount("");
    let lease = || provider.state().objects["b0/p/lease"].bytes.clone();
    let first = lease();
    let mut files = Files::mixed(&pool.mnt, 3 * MIB);
    wait_until("the lease is renewed", || lease() != first);
    write_and_sync(&pool, &mut files, "later", MIB);
    pool.assert_whole(&files);
    assert_never_degraded(&pool);
    pool.log()
}

#[test]
fn a_server_that_wants_tags_without_quotes_keeps_its_conditional_writes() {
    let log = use_with(|request| {
        if request.header("if-match").starts_with('"') {
            Act::Refuse(412, "PreconditionFailed")
        } else {
            Act::Serve
        }
    });
    assert!(!log.contains(NO_CONDITIONS));
}

#[test]
fn a_server_that_ignores_conditions_is_named() {
    let log = use_with(|request| {
        request.headers.retain(|name, _| !name.starts_with("if-"));
        Act::Serve
    });
    assert!(log.contains(NO_CONDITIONS));
}

#[test]
fn a_server_that_refuses_even_the_right_condition_is_named() {
    let log =
        use_with(
            |request| {
                if is_conditional(request) { Act::Refuse(412, "PreconditionFailed") } else { Act::Serve }
            },
        );
    assert!(log.contains(NO_CONDITIONS));
}

#[test]
fn one_write_a_second_to_a_key_and_routine_errors_pass_unnoticed() {
    let mut written = BTreeMap::<String, Instant>::new();
    let mut chance = fastrand::Rng::with_seed(1);
    let log = use_with(move |request| match chance.usize(..20) {
        0 => Act::Refuse(500, "InternalError"),
        1 => Act::Refuse(503, "SlowDown"),
        2 => Act::BreakOff(0.0),
        _ if request.method == "GET" => Act::Serve,
        _ if written.get(&request.path).is_some_and(|last| last.elapsed().as_secs() < 1) => {
            Act::Refuse(429, "TooManyRequests")
        }
        _ => {
            written.insert(request.path.clone(), Instant::now());
            Act::Serve
        }
    });
    assert!(!log.contains(NO_CONDITIONS));
}

#[test]
fn a_token_that_expires_is_named_and_its_successor_is_taken_from_the_file() {
    let (provider, mut pool) = mounted(1, 6);
    let accept_only = |token: &'static str| {
        provider.behave(move |request| {
            if request.header("x-amz-security-token") == token {
                Act::Serve
            } else {
                Act::Refuse(400, "ExpiredToken")
            }
        })
    };
    let mut files = Files::default();
    accept_only("second");
    pool.set_credentials(&credentials(&provider, "session_token = second"));
    write_and_sync(&pool, &mut files, "a", MIB);
    assert_never_degraded(&pool);

    accept_only("third");
    write_and_sync(&pool, &mut files, "b", MIB);
    assert!(pool.status()["disks"][0]["detail"].as_str().unwrap().contains("token has expired"));
    pool.set_credentials(&credentials(&provider, "session_token = third"));
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn a_bucket_that_keeps_versions_is_named_until_a_rule_expires_them() {
    let provider = Provider::start();
    provider.state().names_versions = true;
    let mut pool = blank(&provider, 1, 2);
    let created = pool.ctl("create s3://b0/p d1");
    assert!(created.code == 0 && created.stderr.contains("s3://b0/p: it keeps old versions"), "{created:?}");
    assert!(run(&mut pool.command(REGENCTL, "status d1")).stdout.contains("lifecycle rule"));
    pool.mount("");
    let disks = pool.ctl("status mnt").exits(0)["disks"].clone();
    assert!(disks[0]["warning"].is_string() && disks[1]["warning"].is_null());
    pool.unmount();

    let rule = "<Status>Enabled</Status><NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>";
    for (question, answer) in [
        ("lifecycle", format!("<LifecycleConfiguration><Rule>{rule}</Rule></LifecycleConfiguration>")),
        ("versioning", "<VersioningConfiguration/>".to_owned()),
    ] {
        provider.behave(move |request| {
            if request.query.contains_key(question) { Act::Say(answer.clone()) } else { Act::Serve }
        });
        assert!(pool.status()["disks"][0]["warning"].is_null(), "{question}");
    }
}

#[test]
fn an_idle_mount_sends_a_few_requests_a_minute_and_still_notices_an_emptied_bucket() {
    let (provider, mut pool) = mounted(3, 3);
    let files = Files::mixed(&pool.mnt, MIB);
    pool.sync();
    let is_idle = |index: usize| {
        let lease = provider.state().objects[&format!("b{index}/p/lease")].bytes.clone();
        serde_json::from_slice::<serde_json::Value>(&lease).unwrap()["term"] == 60
    };
    wait_until("the leases are those of an idle mount", || (0..3).all(is_idle));
    provider.state().log.clear();
    provider.state().objects.retain(|path, _| !path.starts_with("b2/"));
    sleep(Duration::from_secs(25));
    assert!(provider.count(|_| true) <= 3, "{:#?}", provider.requests(|_| true));
    wait_until("the bucket is rebuilt", || provider.size_under("b2/p/shards") > 0);
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn a_mount_whose_leases_another_machine_holds_changes_nothing_and_advises_mounting_again() {
    let (provider, pool) = mounted(3, 3);
    let mut files = Files::mixed(&pool.mnt, MIB);
    pool.sync();
    for index in 0..3 {
        let lease = br#"{"process":7,"holder":"process 1 on elsewhere","stamp":1,"term":60}"#;
        provider.state().store(&format!("b{index}/p/lease"), lease.to_vec(), "");
    }
    assert!(files.try_write(&pool.mnt, "late", 100).and_then(|file| file.sync_all()).is_err());
    provider.state().log.clear();
    wait_until("each bucket was looked for again", || {
        let status = pool.status();
        assert!(status["next"].as_str().unwrap().contains("mount it again"), "{status}");
        status["disks"]
            .as_array()
            .unwrap()
            .iter()
            .all(|disk| disk["detail"] == "it is in use by process 1 on elsewhere")
    });
    assert_eq!(provider.count(|request| request.method != "GET" && !is_conditional(request)), 0);
}

#[test]
fn a_bucket_that_lacks_what_a_disk_needs_is_refused() {
    let provider = Provider::start();
    let pool = blank(&provider, 1, 2);
    provider.behave(|request| {
        if request.method == "GET" { Act::Say("<html>Sign in</html>".to_owned()) } else { Act::Serve }
    });
    pool.ctl("create s3://b0/p d1").refuses(1, &["not that of an S3 server"]);
    provider.behave(
        |request| if request.method == "DELETE" { Act::Refuse(403, "AccessDenied") } else { Act::Serve },
    );
    pool.ctl("create s3://b0/p d1").refuses(1, &["deleting an object failed", "AccessDenied"]);
    assert!(!pool.disks[1].exists());
    provider.behave(|_| Act::Serve);
    pool.ctl("create s3://b0/p d1").exits(0);
}
