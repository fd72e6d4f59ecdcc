//! `iostat`, the metrics, and the alert rules.

use std::path::Path;

use serde_json::Value;

use crate::support::*;

fn total(report: &Value, kind: &str) -> u64 {
    report["disks"].as_array().unwrap().iter().map(|disk| disk["io"][kind]["bytes"].as_u64().unwrap()).sum()
}

#[test]
fn iostat_counts_what_reaches_each_disk_and_shows_the_queue_of_one_that_hangs() {
    let mut pool = Pool::on_devices(&[96; 3], "");
    pool.ctl("iostat d0").refuses(1, &["not mounted"]);
    pool.mount("");
    pool.ctl("iostat mnt --every 0").refuses(2, &["seconds"]);
    let mut files = Files::default();
    files.write(&pool.mnt, "file", 20 * MIB);
    pool.sync();
    let written = total(&pool.ctl("iostat mnt").exits(0), "write") as usize;
    assert!((30 * MIB..31 * MIB).contains(&written), "{written}");
    pool.remount("noatime");
    let before = total(&pool.status(), "read");
    // Past the kernel's cache, which may ask out of order or twice. The disks are then rightly read twice.
    shell(&pool.root, "dd if=mnt/file of=copy bs=128k iflag=direct status=none");
    let report = pool.ctl("iostat mnt").exits(0);
    assert!((20 * MIB..21 * MIB).contains(&((total(&report, "read") - before) as usize)), "{report}");
    assert!(report["disks"][0]["read_latency_seconds"].as_f64() > Some(0.0));
    assert!(std::fs::read(pool.root.join("copy")).unwrap() == files.content("file"));

    pool.devices[1].freeze();
    files.write(&pool.mnt, "held", MIB);
    wait_until("a request hangs", || {
        let lines = pool.ctl("iostat mnt --every 0.1 --count 2").stdout;
        let reports: Vec<Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        reports[1]["disks"][1]["queue"].as_f64() > Some(0.99)
    });
    pool.devices[1].thaw();
    assert!(run(&mut pool.command(REGENCTL, "iostat mnt")).stdout.starts_with("DISK"));
}

#[test]
fn promtool_accepts_the_metrics_and_the_alerts_which_use_no_others() {
    let mut pool = Pool::new(3, "--fast f0 --fast f1");
    pool.mount("");
    pool.ctl("scrub mnt").exits(0);
    pool.ctl("dataset create mnt/home quota=1M").exits(0);
    pool.script("regenctl create r0 r1; regenctl replicate mnt --to r0");
    let metrics = shell(
        &pool.root,
        &format!("{REGENCTL} status mnt --prometheus | tee metrics; promtool check metrics <metrics"),
    );
    let package = Path::new(env!("CARGO_MANIFEST_DIR")).join("tools/package");
    shell(&package, "promtool check rules alerts.yml; promtool test rules alerts.test.yml");
    for name in shell(&package, "grep -o 'regenfs_[a-z_]*' alerts.yml").lines() {
        assert!(
            metrics.contains(&format!("\n{name}{{"))
                || (name.contains("drive") && metrics.contains(&format!("TYPE {name} "))),
            "there is no metric {name}"
        );
    }
}
