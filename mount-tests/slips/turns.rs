//! No command waits for a job that has nothing to do with it.

use super::*;

fn states(pool: &Pool) -> Vec<String> {
    let jobs = pool.status()["jobs"].as_array().unwrap().clone();
    jobs.iter().map(|job| format!("{} {}", job["kind"], job["state"]).replace('"', "")).collect()
}

/// Runs each of `commands`, which would never end if it had to wait.
#[track_caller]
fn all_end(pool: &Pool, commands: &[&str]) {
    for words in commands {
        run(pool.command("timeout", "80").arg(REGENCTL).args(words.split(' '))).exits(0);
    }
}

#[test]
fn commands_end_beside_a_rebalancing_or_a_conversion_that_takes_days() {
    let mut pool = Pool::new(3, "");
    pool.mount("memory=32M");
    let files = Files::mixed(&pool.mnt, 60 * MIB);
    pool.ctl("add mnt --disk d3 --rate 1 --no-wait").exits(0);
    all_end(
        &pool,
        &["set mnt compression=zstd", "set mnt snapshots=daily:3", "set mnt spare-space=0", "scrub mnt"],
    );
    assert_eq!(states(&pool), ["rebalance running"]);
    pool.ctl("convert mnt --same-code --rate 1 --no-wait").exits(0);
    all_end(&pool, &["scrub mnt --check", "extract mnt --to out", "snapshot create mnt"]);
    assert_eq!(states(&pool), ["convert running", "rebalance running"]);
    files.verify(&pool.root.join("out"));
}

#[test]
fn an_extraction_whose_target_hangs_holds_up_nothing() {
    let mut pool = Pool::new(3, "");
    pool.mount("memory=32M");
    let files = Files::mixed(&pool.mnt, 20 * MIB);
    pool.devices.push(Device::new(&pool.root.join("target"), 64));
    let extract =
        |to: &str| pool.command(REGENCTL, &format!("extract mnt --to target/{to}")).spawn().unwrap();
    // One hangs in its first write, and the other before it has begun.
    pool.ctl("pause mnt").exits(0);
    let begun = extract("made");
    wait_until("it has begun", || states(&pool) == ["extract paused"]);
    pool.devices[0].freeze();
    pool.ctl("resume mnt").exits(0);
    let hung = [begun, extract("new")];
    all_end(
        &pool,
        &[
            "scrub mnt",
            "compact mnt",
            "set mnt compression=zstd",
            "extract mnt --to out",
            "add mnt --disk d3",
        ],
    );
    pool.devices[0].thaw();
    hung.into_iter().for_each(|mut child| assert!(child.wait().unwrap().success()));
    ["out", "target/made", "target/new"].iter().for_each(|folder| files.verify(&pool.root.join(folder)));
}
