//! What rebuilds and scrubs send, by the bytes on the wire.

use std::fs;

use super::*;

/// The bytes that came while `words` ran, and its report.
fn measured(pool: &Pool, words: &str, exit: i32) -> (f64, Value) {
    let before = pool.hosts().received();
    let report = pool.ctl(words).exits(exit);
    ((pool.hosts().received() - before) as f64, report)
}

#[test]
fn each_code_is_rebuilt_at_the_cost_that_the_docs_state() {
    // The flags of the rebuild, and the cost for the first or the last shard of a segment.
    type Case = (&'static str, bool, f64);
    let summing: [(&str, &[Case]); 4] = [
        ("miser --data 3 --parity 3", &[("", true, 5.0 / 3.0), ("", false, 5.0 / 3.0)]),
        ("aligned --data 4 --parity 2", &[("", false, 2.5)]),
        ("approximate --data 4 --parity 2", &[("", false, 4.0), ("--minimize transfer", false, 2.5)]),
        ("cooperative --data 2 --parity 4", &[("", true, 1.25)]),
    ];
    let reading: [(&str, &[Case]); 6] = [
        ("clay --data 4 --parity 2", &[("", true, 2.5)]),
        ("less --data 4 --parity 2", &[("", true, 3.0)]),
        ("rs --data 4 --parity 2", &[("", true, 4.0)]),
        ("permutation --data 4 --parity 2", &[("", false, 2.5), ("", true, 4.0)]),
        ("grouped --data 4 --parity 2", &[("", false, 3.0)]),
        ("transfer --data 4 --parity 2", &[("", true, 1.0)]),
    ];
    let mut pool = mounted(6, "--encrypt", "norebuild");
    let mut files = Files::default();
    files.write(&pool.mnt, "large", 12 * MIB);
    for (code, cases) in summing.iter().chain(&reading[..scaled(1, 6)]) {
        pool.ctl(&format!("convert mnt --code {code}")).exits(0);
        for &(flags, is_parity, stated) in *cases {
            // The last data shard is the one that `aligned` cannot repair by reading alone.
            let shard = match (is_parity, code.starts_with("miser")) {
                (true, _) => ".5",
                (false, true) => ".2",
                (false, false) => ".3",
            };
            let has_it = |&index: &usize| {
                pool.shards(index).keys().any(|path| path.to_str().unwrap().ends_with(shard))
            };
            let lost = (0..6).find(has_it).unwrap();
            pool.wipe(lost);
            pool.wait_for_state("degraded");
            let (sent, report) = measured(&pool, &format!("rebuild mnt {flags}"), 0);
            let written = report["bytes_written"].as_f64().unwrap();
            println!("{code} {flags}, shard {shard}: {:.3} for {stated:.3}", sent / written);
            for bytes in [sent, report["bytes_transferred"].as_f64().unwrap()] {
                assert!(
                    (bytes / written / stated - 1.0).abs() < 0.03,
                    "{code}: {sent} on the wire, and {report}"
                );
            }
        }
    }
    assert_eq!(pool.ctl("scrub mnt --full").exits(0)["errors_found"], 0);
    pool.assert_whole(&files);
    assert_no_disk_is_blamed(&pool);

    let plan = pool.ctl("plan --disks 6 --parity 3").exits(0);
    let of = |name: &str| {
        plan["codes"].as_array().unwrap().iter().find(|code| code["name"] == name).unwrap().clone()
    };
    assert_eq!(
        (of("miser")["read_parity"].as_f64(), of("miser")["network_parity"].as_f64()),
        (Some(3.0), Some(5.0 / 3.0))
    );
    assert_eq!(
        (of("approximate")["transferred"].as_f64(), of("approximate")["network_mean"].as_f64()),
        (Some(2.0), Some(3.0))
    );
}

#[test]
fn a_scrub_fetches_next_to_nothing_and_still_finds_rot_and_a_lost_shard() {
    let mut pool = mounted(6, "", "norebuild");
    let files = Files::mixed(&pool.mnt, 40 * MIB);
    pool.sync();
    let (sent, report) = measured(&pool, "scrub mnt", 0);
    let checked = report["bytes_checked"].as_f64().unwrap();
    assert!(checked > (60 * MIB) as f64 && sent < checked / 100.0, "{sent} on the wire, and {report}");
    assert!(report["bytes_transferred"].as_f64().unwrap() <= sent);
    assert!(measured(&pool, "scrub mnt --full", 0).0 > checked);

    let before = [1, 4].map(|index| pool.shards(index));
    pool.damage(1);
    fs::remove_file(before[1].keys().last().unwrap()).unwrap();
    assert_eq!(pool.ctl("scrub mnt --check").exits(3)["errors_found"], 2);
    assert_eq!(pool.ctl("scrub mnt").exits(0)["errors_repaired"], 2);
    assert_eq!([1, 4].map(|index| pool.shards(index)), before);
    pool.assert_whole(&files);
}
