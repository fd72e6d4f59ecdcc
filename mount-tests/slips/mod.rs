//! An admin's slip, or a machine's, destroys and exposes nothing.

mod clocks;
mod costs;
mod naming;
mod secrets;
mod turns;

use serde_json::Value;

use crate::support::*;

fn mounted(disks: usize, flags: &str) -> Pool {
    let mut pool = Pool::new(disks, flags);
    pool.mount("");
    pool
}

/// Checks that it ended well, and gave one warning, which has each of `phrases`, on standard error and in its JSON.
#[track_caller]
fn warns(ran: Ran, phrases: &[&str]) -> Value {
    ran.refuses(0, phrases);
    let json = ran.exits(0);
    let has_all = |warning: &&Value| phrases.iter().all(|phrase| warning.as_str().unwrap().contains(phrase));
    assert_eq!(json["warnings"].as_array().unwrap().iter().filter(has_all).count(), 1, "{json}");
    json
}

#[track_caller]
fn is_quiet(ran: Ran) -> Value {
    assert_eq!((&*ran.stderr, &ran.exits(0)["warnings"]), ("", &serde_json::json!([])));
    ran.exits(0)
}

/// Runs `regenctl WORDS` on a terminal, on which `answer` has been typed.
fn on_a_terminal(pool: &Pool, words: &str, answer: &str) -> Ran {
    let typist = "import os, pty, sys\nsys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))";
    let mut command = pool.command("bash", "-c");
    command.arg(format!("echo {answer} | python3 -c \"$0\" {REGENCTL} {words}")).arg(typist);
    run(&mut command)
}

fn snapshot_names(pool: &Pool) -> Vec<String> {
    let listing = pool.ctl("snapshot list mnt").exits(0);
    listing["snapshots"]
        .as_array()
        .unwrap()
        .iter()
        .map(|one| one["name"].as_str().unwrap().to_owned())
        .collect()
}
