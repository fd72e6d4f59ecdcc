//! The source knows how its replicas are.

use super::*;

fn metric(pool: &Pool, name: &str) -> u64 {
    let page = run(&mut pool.command(REGENCTL, "status mnt --prometheus")).stdout;
    let line = page.lines().find(|line| {
        line.starts_with(&format!("regenfs_replica_{name}{{")) && line.contains("place=\"far:d0\"")
    });
    line.and_then(|line| line.rsplit(' ').next()?.parse().ok()).unwrap_or_else(|| panic!("{name}: {page}"))
}

#[test]
fn status_and_the_metrics_tell_of_each_run_also_after_a_restart() {
    let mut machines = Machines::new();
    shell(&machines.source.mnt, "echo one >file");
    machines.replicate("").exits(0);
    let figures = |pool: &Pool| ["behind", "failing", "healthy", "can_lose"].map(|name| metric(pool, name));
    assert_eq!(figures(&machines.source), [0, 0, 1, 1]);
    assert!(metric(&machines.source, "available_bytes") > 0);

    wait_until("the run is recorded", || has_recorded(&machines.source.disks[0], "is up to date"));
    let metadata = digest(&machines.source.disks[0]);
    machines.replicate("").exits(0);
    assert_eq!(digest(&machines.source.disks[0]), metadata, "a source that rests was written");
    let success = metric(&machines.source, "last_success_timestamp_seconds");
    assert!(success.abs_diff(shell(&machines.source.root, "date +%s").trim().parse().unwrap()) < 600);

    shell(&machines.source.mnt, "echo two >file");
    machines.replicate("--rsh false").refuses(1, &["did not answer"]);
    machines.source.kill();
    machines.source.ctl("unmount mnt");
    machines.source.mount("");
    assert_eq!(figures(&machines.source), [1, 1, 1, 1]);
    assert_eq!(machines.record()["last_success_unix"], success);
    assert!(machines.source.status()["warnings"].to_string().contains("the last run to far:d0 failed"));

    machines.replica.take_away(2);
    machines.replica.wait_for_state("degraded");
    machines.replicate("").refuses(0, &["far:d0 is degraded", "can lose 0"]);
    assert_eq!(figures(&machines.source), [0, 0, 0, 0]);
}

#[test]
fn a_run_warns_of_a_replica_that_is_nearly_full() {
    let machines = Machines::with(mounted(3, ""), Pool::in_memory(&[48; 2], ""));
    let room = machines.replica.status()["available_bytes"].as_u64().unwrap() as usize;
    let mut files = Files::default();
    files.write(&machines.source.mnt, "most", room / 100 * 80);
    assert_eq!(machines.replicate("").exits(0)["warnings"], json!([]));
    let left = machines.record()["available_bytes"].as_u64().unwrap() as usize;
    files.write(&machines.source.mnt, "more", left / 100 * 70);
    machines.replicate("").refuses(0, &["far:d0 is nearly full"]);
}

#[test]
fn the_timer_of_the_package_runs_what_the_manual_has_in_its_file() {
    let machines = Machines::new();
    let example =
        include_str!("../../docs/replicas.md").lines().find(|line| line.contains("ARGUMENTS=")).unwrap();
    let example = example.replace("/etc/regenfs/replicate/offsite", "job").replace("/srv/pool", "mnt");
    let package = concat!(env!("CARGO_MANIFEST_DIR"), "/tools/package");
    machines.source.script(&format!(
        r#"echo one >mnt/file; mkdir units; export REGENFS_SSH='{ssh}'
        for kind in service timer; do sed "s|/usr/bin/regenctl|$(command -v regenctl)|" {package}/regenfs-replicate@.$kind >units/regenfs-replicate@offsite.$kind; done
        systemd-analyze verify --man=no --generators=no units/* 2>&1 | {{ ! grep regenfs-replicate; }}
        grep -qx 'EnvironmentFile=/etc/regenfs/replicate/%i' units/*.service
        {example}
        ARGUMENTS=$(sed 's/^ARGUMENTS=//; s|backup.example.org:/srv/copy|far:d0|' job) sh -c "$(sed -n 's/^ExecStart=//p' units/*.service)""#,
        ssh = machines.sshd.client()
    ));
    machines.assert_are_equal();
}
