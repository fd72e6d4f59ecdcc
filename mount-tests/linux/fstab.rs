//! The line for fstab, as systemd and mount(8) read it.

use std::fs;

use crate::support::*;

fn fstab(pool: &Pool, words: &str) -> serde_json::Value {
    run(pool.command(REGENCTL, &format!("--json fstab {words}")).env("LIBMOUNT_FSTAB", "fstab")).exits(0)
}

#[test]
fn systemd_orders_the_pool_after_every_disk_and_requires_none() {
    let mut pool = Pool::blank(0);
    let names = ["a", "with space", "com,ma", "d"];
    pool.disks = names.map(|name| pool.root.join(name).join("pool")).into();
    pool.disks.iter().for_each(|disk| fs::create_dir_all(disk).unwrap());
    run(pool.command(REGENCTL, "create").args(&pool.disks)).exits(0);
    let line = |name: &str| {
        let options = if name == "d" { "defaults" } else { "nofail" };
        format!("LABEL=x {}/{} ext4 {options} 0 0\n", pool.root.display(), name.replace(' ', "\\040"))
    };
    let disks = names.map(line).concat();
    fs::write(pool.root.join("fstab"), &disks).unwrap();
    pool.ctl("fstab a/pool").refuses(1, &["not mounted", "--at"]);
    pool.ctl("fstab a/pool --at a").refuses(1, &["outside all disks"]);
    fs::remove_dir_all(&pool.disks[0]).unwrap();
    let printed = fstab(&pool, "d/pool --at /srv/pool");
    let warnings = printed["warnings"].as_array().unwrap();
    assert!(warnings.len() == 1 && warnings[0].as_str().unwrap().contains("add nofail"), "{warnings:?}");

    fs::write(pool.root.join("fstab"), disks + printed["line"].as_str().unwrap() + "\n").unwrap();
    let dump = shell(
        &pool.root,
        "mkdir units; SYSTEMD_FSTAB=$PWD/fstab SYSTEMD_PROC_CMDLINE= SYSTEMD_IN_INITRD=0 \\
            /lib/systemd/system-generators/systemd-fstab-generator $PWD/units{,,} 2>/dev/null || true
        SYSTEMD_LOG_LEVEL=debug SYSTEMD_UNIT_PATH=$PWD/units: \\
            systemd-analyze verify --man=no --generators=no $PWD/units/*.mount 2>/dev/null >dump || true
        awk '/Unit .*:$/ { ours = /srv-pool.mount/ } ours && /After|Before|Requires/' dump",
    );
    let count = |relation: &str| dump.lines().filter(|line| line.trim().starts_with(relation)).count();
    for name in names {
        let unit = shell(&pool.root, &format!("systemd-escape --path --suffix=mount \"$PWD/{name}\""));
        assert_eq!(count(&format!("After: {} ", unit.trim())), 1, "{name}: {dump}");
        assert_eq!(count(&format!("Requires: {} ", unit.trim())), 0, "{name}: {dump}");
    }
    assert_eq!(count("Before: local-fs.target"), 1, "{dump}");
}

#[test]
fn the_line_mounts_without_the_first_disks_and_umount_is_a_barrier() {
    let pool = Pool::in_memory(&[64; 6], "");
    let output = with_helpers(
        &pool,
        r#"regenctl fstab d0 --at mnt >fstab 2>/dev/null; export LIBMOUNT_FSTAB=$PWD/fstab
        umount d0 d1; mount -a; mount -a; findmnt -no FSTYPE mnt; regenctl fstab mnt 2>/dev/null | cut -d' ' -f1,2 >again
        cut -d' ' -f1,2 fstab | cmp - again
        head -c 9M /dev/urandom >sample; cp sample mnt/file
        umount mnt; flock -n d2 cp -a d2 d2.copy; umount d2
        regenctl extract d2.copy d3 d4 d5 --to out >/dev/null 2>&1; cmp sample out/file"#,
    );
    assert_eq!(output, "fuse.regenfs\n");
}

#[test]
fn the_helpers_are_installed_only_beside_programs_that_root_can_find() {
    let pool = Pool::blank(0);
    let output = on_a_users_machine(
        &pool,
        "nobody regenctl install-helpers 2>&1 || true
        mv bin/regenfs bin/elsewhere; regenctl install-helpers --into . 2>&1 || true",
    );
    assert!(output.contains("run this as root") && output.contains("first run `sudo install"), "{output}");
}
