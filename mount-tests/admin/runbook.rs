//! The sections of docs/runbook.md, with the commands that stand there.

use super::mounted;
use crate::support::*;

const RUNBOOK: &str = include_str!("../../docs/runbook.md");
const HERE: &str = "admin/runbook.rs";

/// Each section, and the file whose tests follow it.
const FOLLOWED_BY: [(&str, &str); 14] = [
    ("What happens by itself", "disks.rs"),
    ("A disk died", HERE),
    ("A disk came back", HERE),
    ("Unplugging a working disk", HERE),
    ("A disk is flaky", HERE),
    ("The fast disks are lost", "fast/losses.rs"),
    ("The machine died", HERE),
    ("Files are damaged", "admin/advice.rs"),
    ("A program has overwritten or encrypted files", HERE),
    ("The source of a replica is lost", "replicas/failback.rs"),
    ("Commits are stalled", "harm/truth.rs"),
    ("Using a copy of the disks", "harm/copies.rs"),
    ("Two halves were written separately", HERE),
    ("Growing and changing", HERE),
];

/// The commands of a section, in its blocks and in its text, for the disks `d0`, `d1` and so on.
fn commands(section: &str) -> Vec<String> {
    let text = RUNBOOK.split("\n## ").find(|text| text.starts_with(section)).unwrap();
    let local = |command: &str| {
        let named = ('a'..='h').zip(0..).fold(command.to_owned(), |command, (letter, index)| {
            command.replace(&format!("/disks/{letter}"), &format!("d{index}"))
        });
        named.replace("/srv/pool", "mnt").replace("/disks/", "").replace("/pool", "").replace("/mnt/", "")
    };
    text.split(['`', '\n']).filter(|piece| piece.starts_with("regenctl ")).map(local).collect()
}

#[test]
fn no_section_is_without_its_test() {
    assert!(RUNBOOK.lines().filter_map(|line| line.strip_prefix("## ")).eq(FOLLOWED_BY.map(|entry| entry.0)));
    assert!(FOLLOWED_BY.iter().all(|entry| {
        std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("mount-tests").join(entry.1).exists()
    }));
}

#[test]
fn disks_die_come_back_are_unplugged_and_replaced_and_the_pool_grows() {
    let (mut pool, files) = mounted(6, "--data 2 --parity 2", "");
    let steps = |section: &str, pool: &Pool, before_each: &[&str]| {
        let commands = commands(section);
        assert_eq!(commands.len(), before_each.len(), "{commands:?}");
        commands
            .iter()
            .zip(before_each)
            .for_each(|(command, before)| _ = pool.script(&format!("{before}\n{command}")));
        pool.wait_for_state("healthy");
    };
    let again = "regenctl rebuild mnt --disk new --onto d2; destroy new";
    steps("A disk died", &pool, &["", "destroy d2; mkdir d2", "destroy d2", &format!("{again} d2")]);
    pool.script("regenctl add mnt --disk d2");
    pool.take_away(2);
    pool.wait_for_state("degraded");
    pool.bring_back(2);
    steps("A disk came back", &pool, &[]);
    steps("Unplugging a working disk", &pool, &["", "", "regenctl offline mnt --disk d2; rm -r d2/*"]);
    steps("A disk is flaky", &pool, &["", "", ""]);
    pool.script(&format!("destroy d2; {again}"));
    steps("Growing and changing", &pool, &["", "", "", ""]);
    assert_eq!(pool.status()["can_lose"], 3);
    pool.assert_whole(&files);
}

#[test]
fn ransomware_strikes_and_then_the_machine_dies() {
    let (mut pool, files) = mounted(6, "", "");
    pool.script("regenctl snapshot create mnt NAME; find mnt -type f -exec shred -n1 {} +");
    commands("A program has").iter().for_each(|command| _ = pool.script(&command.replace("DATASET", "mnt")));
    pool.kill();
    pool.script("regenctl unmount mnt || true; rm -r d2 d5");
    commands("The machine died").iter().for_each(|command| _ = pool.script(command));
    files.verify(&pool.root.join("rescue"));
    pool.mount("");
    files.verify(&pool.mnt);
}

#[test]
fn two_halves_become_one_again() {
    let (mut pool, mut files) = mounted(2, "", "");
    pool.unmount();
    let mut given_up = files.clone();
    for (away, written) in [(0, &mut given_up), (1, &mut files)] {
        pool.take_away(away);
        pool.mount("force");
        written.write(&pool.mnt, &format!("without{away}"), MIB);
        pool.unmount();
        pool.bring_back(away);
    }
    assert_eq!(pool.regenfs("d0 d1 mnt").code, 1);
    pool.script(
        "mv d0 d0.away; regenctl extract d1 --to out; mv d0.away d0; rm -r d1/*; regenctl rebuild d0",
    );
    given_up.verify(&pool.root.join("out"));
    pool.mount("");
    pool.assert_whole(&files);
}
