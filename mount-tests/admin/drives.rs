//! Which drive a disk is on, and how that is doing. smartctl is a script here.

use super::{events, install, mount_with_scripts};
use crate::support::*;

/// It answers with the file of the device's name, and notes how it was asked.
const SMARTCTL: &str = r#"echo "$*" >>asked; for device; do :; done; cat "${device##*/}.json""#;

fn device_of(pool: &Pool, index: usize) -> String {
    pool.script(&format!("findmnt -no SOURCE d{index}")).trim().to_owned()
}

fn set_smart(pool: &Pool, index: usize, reallocated: u64) {
    let json = serde_json::json!({
        "model_name": "Model \u{1b}X", "serial_number": format!("SERIAL{index}"), "smart_status": { "passed": true },
        "temperature": { "current": 40 }, "ata_smart_attributes": { "table": [{ "id": 5, "raw": { "value": reallocated } }] },
    });
    let name = device_of(pool, index).replace("/dev/", "") + ".json";
    std::fs::write(pool.root.join(name), json.to_string()).unwrap();
}

#[test]
fn a_drive_that_gets_worse_is_warned_of_and_a_dead_one_is_still_named() {
    let mut pool = Pool::on_devices(&[32; 3], "");
    install(&pool, "smartctl", SMARTCTL);
    (0..3).for_each(|index| set_smart(&pool, index, 8));
    mount_with_scripts(&mut pool, "");
    wait_until("the drives have answered", || {
        (0..3).all(|index| pool.disk_status(index)["smart"].is_object())
    });
    let (disk, device) = (pool.disk_status(1), device_of(&pool, 1));
    assert!(
        disk["device"] == device
            && disk["model"] == r"Model \x1bX"
            && disk["smart"]["reallocated_sectors"] == 8,
        "{disk}"
    );
    assert!(pool.script("cat asked").lines().all(|line| line.contains("-n standby")));
    assert_eq!(pool.status()["troubles"], serde_json::json!([]));

    set_smart(&pool, 1, 20);
    pool.ctl("scrub mnt").exits(0);
    wait_until("it is noticed", || pool.status()["troubles"][0]["kind"] == "drive");
    assert!(pool.script("regenctl status mnt").contains("it has 20 reallocated sectors, where it had 8"));
    let metrics =
        pool.script("regenctl status mnt --prometheus | tee metrics; promtool check metrics <metrics");
    let ailing =
        metrics.lines().filter(|line| line.starts_with("regenfs_drive_ailing") && line.ends_with(" 1"));
    assert!(matches!(Vec::from_iter(ailing)[..], [line] if line.contains("SERIAL1")), "{metrics}");
    pool.ctl("clear mnt --disk d1").exits(0);
    assert_eq!(pool.status()["troubles"], serde_json::json!([]));

    let uuid = pool.script("blkid -po value -s UUID d1.img");
    pool.unmount();
    pool.devices[1].unmount();
    pool.mount("");
    let disk = pool.disk_status(1);
    assert!(
        disk["state"] == "missing" && disk["serial"] == "SERIAL1" && disk["filesystem_uuid"] == uuid.trim(),
        "{disk}"
    );
    assert!(events(&pool, "disk_left")[0].contains("serial SERIAL1"));
    assert!(pool.script("regenctl status mnt || true").contains(&format!("was {device}")));
}

#[test]
fn two_partitions_of_one_drive_are_warned_of() {
    let pool = Pool::blank(0);
    let said = pool.script(
        r#"truncate -s 48M image; drive=$(losetup -Pf --show image); mkdir a b
        trap 'umount -l a b; losetup -d "$drive"' EXIT
        addpart "$drive" 1 2048 40000; addpart "$drive" 2 45056 40000
        for part in 1:a 2:b; do
            node=part${part%:*}; mknod "$node" b $(tr : " " <"/sys/class/block/${drive#/dev/}p${part%:*}/dev")
            mkfs.ext4 -q "$node"; mount "$node" "${part#*:}"
        done
        regenctl create a/pool b/pool 2>&1; regenctl status a/pool"#,
    );
    assert!(
        said.contains("are on the same device") && said.contains("it shares the drive /dev/loop"),
        "{said}"
    );
}
