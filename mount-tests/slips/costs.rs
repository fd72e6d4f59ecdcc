//! A command says what it costs first.

use super::*;

#[test]
fn a_terminal_is_asked_and_a_script_is_warned() {
    let mut pool = mounted(4, "");
    for place in ["mnt", "d0"] {
        let words = format!("convert {place} --parity 1");
        for answer in ["n", "''", "yellow"] {
            let ran = on_a_terminal(&pool, &words, answer);
            assert!(
                ran.code == 1 && ran.stdout.contains("Go on?") && pool.status()["parity"] == 2,
                "{ran:?}"
            );
        }
        for (flag, answer) in [("", "Y"), ("--yes", "n")] {
            on_a_terminal(&pool, &format!("{words} {flag}"), answer).exits(0);
            assert_eq!(pool.status()["parity"], 1);
            on_a_terminal(&pool, &format!("convert {place} --parity 2"), "n").exits(0);
        }
        warns(pool.ctl(&words), &["loss of 1 disk", "that of 2"]);
        is_quiet(pool.ctl(&format!("convert {place} --parity 2")));
        if pool.is_mounted() {
            pool.unmount();
        }
    }
}

#[test]
fn a_new_disk_that_is_not_mounted_or_shares_a_device_is_warned_of() {
    let mut pool = Pool::in_memory(&[32; 4], "");
    pool.mount("norebuild");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.unmount();
    pool.in_memory.remove(2);
    pool.mount("norebuild");
    let ran = on_a_terminal(&pool, "rebuild mnt", "n");
    assert!(
        ran.code == 1 && ran.stdout.contains("mount it first") && files_under(&pool.disks[2]).is_empty(),
        "{ran:?}"
    );
    let ran = on_a_terminal(&pool, "add mnt --disk elsewhere", "n");
    assert!(ran.code == 1 && ran.stdout.contains("no filesystem of its own"), "{ran:?}");
    // That is the advice.
    pool.in_memory.push(Tmpfs::new(&pool.disks[2], 32));
    is_quiet(pool.ctl("rebuild mnt"));
    warns(pool.ctl("rebuild mnt --disk d3 --onto system"), &["system", "will fill the one at"]);
    warns(pool.ctl("add mnt --disk second"), &["same device", "lost together"]);
    files.verify(&pool.mnt);
}

#[test]
fn a_shape_that_strands_space_names_one_that_does_not() {
    let size = |pool: &Pool| pool.status()["available_bytes"].as_u64().unwrap();
    let mut pool = Pool::in_memory(&[150, 150, 150, 150, 300, 300, 500, 500], "--data 2 --parity 1");
    pool.mount("");
    let json = warns(pool.ctl("convert mnt --parity 2"), &["6+2 holds", "unusable"]);
    let (stranded, advice) = (size(&pool), json["warnings"][0].as_str().unwrap());
    let flags = &advice[advice.find("--data").unwrap()..advice.rfind(" holds").unwrap()];
    is_quiet(pool.ctl(&format!("convert mnt {flags}")));
    assert!(size(&pool) > stranded + stranded / 10);
    pool.unmount();
    (0..8).for_each(|index| pool.wipe(index));
    warns(pool.ctl("create d0 d1 d2 d3 d4 d5 d6 d7"), &["6+2 holds", flags]);
}

#[test]
fn whatever_lowers_protection_says_so() {
    let mut pool = Pool::new(5, "--parity 2 --spare-space 1 --domain shelf=d0,d1");
    pool.mount("memory=32M,norebuild");
    Files::mixed(&pool.mnt, 40 * MIB);
    warns(pool.ctl("set mnt spare-space=0"), &["no longer be rebuilt"]);
    warns(pool.ctl("set mnt --disk d0 domain="), &["whole domain"]);
    is_quiet(pool.ctl("offline mnt --disk d0"));
    warns(pool.ctl("offline mnt --disk d1"), &["any further disk"]);
    is_quiet(pool.ctl("online mnt --disk d0 --disk d1"));
    is_quiet(pool.ctl("cancel mnt"));
    pool.wipe(2);
    is_quiet(pool.ctl("rebuild mnt --rate 1K --no-wait"));
    warns(pool.ctl("cancel mnt"), &["stops a rebuild"]);
    pool.script("regenctl rebuild mnt; regenctl create m0 m1; regenctl replicate mnt --to m0");
    let held = snapshot_names(&pool).remove(0);
    warns(pool.ctl(&format!("snapshot delete mnt {held} --force")), &["m0", "made again"]);
    pool.script("rm -r m1/*");
    warns(pool.ctl("rebuild m0"), &["no majority"]);
}
