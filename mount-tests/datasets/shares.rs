//! Datasets as Samba's shares, through a power cut and the loss of two disks.

use super::*;

#[test]
fn three_shares_have_their_own_versions_quota_and_replica_and_outlast_a_power_cut() {
    let mut pool = Pool::on_devices(&[128; 6], "");
    pool.mount("allow_other");
    script(
&pool,
"mkdir -m 777 mnt/{docs,backups,downloads}; seq 5000 >mnt/docs/letter; head -c 3M /dev/urandom >big; regenctl create r0 r1
regenctl dataset create mnt/docs snapshots=monthly:24; regenctl dataset create mnt/backups quota=2M snapshots=yearly:7; regenctl dataset create mnt/downloads replicate=off",
);
    wait_until("both schedules have taken one", || {
        ["mnt/docs", "mnt/backups"].iter().all(|place| snapshots_of(&pool, place) != json!([]))
    });
    let version = snapshots_of(&pool, "mnt/docs")[0].as_str().unwrap().to_owned();
    let share = |name: &str| {
        format!(
            "[{name}]\npath = {0}/{name}\nread only = no\nvfs objects = shadow_copy2\nshadow:mountpoint = {0}/{name}\n",
            pool.mnt.display()
        )
    };
    let samba = Samba::start(&pool, &["docs", "backups", "downloads"].map(share).concat());
    let said = samba.client(&pool, "backups", "put big; ls");
    assert!(said.contains("2048 blocks of size 1024"), "{said}");
    assert!(
        pool.ctl("usage mnt/backups").exits(0)["datasets"][0]["used_bytes"].as_u64() <= Some(2 * MIB as u64)
    );
    samba.client(&pool, "downloads", "put big");
    let commands = format!(
        "!echo locked >mnt/docs/letter; get letter bad; allinfo letter; get {version}/letter old; !{REGENCTL} snapshot restore mnt/docs {version}; get letter good"
    );
    assert!(samba.client(&pool, "docs", &commands).contains(&version));
    script(
        &pool,
        "[ $(cat bad) = locked ]; seq 5000 | cmp good -; cmp old good; regenctl replicate mnt --to r0; sync mnt",
    );
    assert_eq!(column(&pool, "dataset list r0", "datasets", "path"), json!(["/", "/backups", "/docs"]));
    drop(samba);

    let before = pool.ctl("usage mnt").exits(0);
    pool.signal(rustix::process::Signal::STOP);
    pool.devices.iter().for_each(Device::cut_power);
    pool.kill();
    pool.devices.iter().for_each(Device::unmount);
    pool.devices.iter().for_each(Device::mount);
    [1, 4].into_iter().for_each(|lost| pool.wipe(lost));
    pool.mount("norebuild");
    script(
        &pool,
        "cmp good mnt/docs/letter; cmp big mnt/downloads/big; grep -q locked mnt/docs/.snapshots/*/letter; fails quota cp big mnt/backups/again; rm mnt/backups/again",
    );
    assert_eq!(pool.ctl("usage mnt").exits(0), before);
    pool.ctl("rebuild mnt").exits(0);
}
