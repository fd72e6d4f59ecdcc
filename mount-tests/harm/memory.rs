//! Memory refuses, and does not kill.

use std::fs;
use std::path::PathBuf;

use crate::support::*;

/// A control group with a cap on memory.
struct Cap(PathBuf);

impl Cap {
    fn new(pool: &Pool, megabytes: usize) -> Cap {
        require_root();
        let first_version = PathBuf::from("/sys/fs/cgroup/memory");
        let (root, limit) = if first_version.is_dir() {
            (first_version, "memory.limit_in_bytes")
        } else {
            fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+memory")
                .expect("this test needs the memory controller");
            ("/sys/fs/cgroup".into(), "memory.max")
        };
        let cap = Cap(root.join(pool.root.file_name().unwrap()));
        fs::create_dir(&cap.0).unwrap();
        fs::write(cap.0.join(limit), (megabytes * MIB).to_string()).unwrap();
        cap
    }

    fn mount(&self, pool: &mut Pool, options: &str) {
        let mut command = pool.command("sh", "-c");
        command
            .arg(format!("echo $$ >{}/cgroup.procs && exec \"$@\"", self.0.display()))
            .args(["-", REGENFS]);
        pool.mount_by(command, options);
    }
}

impl Drop for Cap {
    fn drop(&mut self) {
        _ = fs::remove_dir(&self.0);
    }
}

/// Has `make` add things until the pool refuses, and then goes through all that must still work under the cap.
fn fill_the_memory(flags: &str, first: &str, make: &str, least: usize) {
    let mut pool = Pool::new(3, flags);
    let cap = Cap::new(&pool, 112);
    cap.mount(&mut pool, "");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.script(&format!("mkdir mnt/many; {first}"));
    assert_eq!(pool.status()["warnings"], serde_json::json!([]));
    let said = pool.script(&format!(
        r#"python3 - <<'END'
import errno, json, os, subprocess
os.chdir("mnt/many")
warned = None
try:
    for i in range(1_000_000):
        {make}
        if i % ({least} // 8) == 0 and not warned:
            warned = json.loads(subprocess.check_output(["regenctl", "status", "--json", ".."]))["warnings"] and i
except OSError as error:
    print(errno.errorcode[error.errno], i >= {least}, 0.5 < warned / i < 0.9, os.statvfs(".").f_bavail, i)
END"#
    ));
    assert!(said.starts_with("ENOSPC True True 0 "), "{said}");
    assert!(pool.script("regenctl status mnt").contains("so the pool is full"));
    pool.ctl("snapshot create mnt").refuses(1, &["too little memory"]);
    pool.ctl("scrub mnt").exits(0);
    pool.kill();
    cap.mount(&mut pool, "");
    pool.script("regenctl snapshot list mnt; chmod -R o-r mnt/many; rm -r mnt/many; sync mnt");
    pool.unmount();
    cap.mount(&mut pool, "");
    assert!(!pool.log().contains("only decoded"));
    pool.script("[ ! -e mnt/.snapshots/kept ] || regenctl snapshot delete mnt kept; mkdir mnt/again");
    assert_eq!(pool.status()["warnings"], serde_json::json!([]));
    files.verify(&pool.mnt);
    pool.unmount();
}

#[test]
fn extended_attributes_that_outgrow_the_cap_are_refused_and_can_be_deleted() {
    fill_the_memory(
        SEALED_AND_SHRUNK,
        "",
        r#"os.mknod(f"{i}"); os.setxattr(f"{i}", "user.a", os.urandom(4000))"#,
        3000,
    );
}

#[test]
fn so_are_folders_with_long_names() {
    fill_the_memory("", "", r#"os.mkdir(f"{i:0200}")"#, 15_000);
}

#[test]
fn so_are_small_files_that_snapshots_come_to_keep() {
    let make = r#"open(f"{i}", "w").write("x"); i == 20_000 and os.system("cd ..; regenctl snapshot delete . kept >&2; regenctl snapshot create . kept >&2")"#;
    fill_the_memory("", "regenctl snapshot create mnt kept", make, 25_000);
}

#[test]
fn a_tree_at_its_limit_outlasts_updates_and_scrubs_beside_full_caches() {
    let mut pool = Pool::new(3, SEALED_AND_SHRUNK);
    let cap = Cap::new(&pool, 160);
    cap.mount(&mut pool, "");
    let mut files = Files::default();
    files.write(&pool.mnt, "film", 60 * MIB);
    pool.script(
        r#"python3 - <<'END'
import contextlib, os
with contextlib.suppress(OSError):
    for i in range(100_000):
        os.mknod(f"mnt/{i}"); os.setxattr(f"mnt/{i}", "user.a", os.urandom(4000))
for j in range(i - 50, i):
    os.unlink(f"mnt/{j}")
for j in [*range(i - 50)] * 3:
    os.setxattr(f"mnt/{j}", "user.a", os.urandom(4000))
END"#,
    );
    files.verify(&pool.mnt);
    pool.ctl("scrub mnt").exits(0);
    pool.unmount();
}

#[test]
fn so_does_a_tree_whose_extents_all_share_one_segment() {
    let mut pool = Pool::new(3, "");
    let cap = Cap::new(&pool, 160);
    cap.mount(&mut pool, "");
    let said = pool.script(
        r#"python3 - <<'END'
import errno, os
file = os.open("mnt/file", os.O_RDWR | os.O_CREAT)
os.write(file, b"x"); os.fsync(file)
try:
    for size in (2 << i for i in range(24)):
        done = 0
        while done < size - 1:
            done += os.copy_file_range(file, file, size - 1 - done, done, size + done)
except OSError as error:
    print(errno.errorcode[error.errno])
END"#,
    );
    assert_eq!(said, "ENOSPC\n");
    pool.ctl("scrub mnt").exits(0);
    pool.unmount();
}

#[test]
fn buffers_that_would_not_fit_under_the_cap_are_made_smaller() {
    let mut pool = Pool::new(3, "");
    let cap = Cap::new(&pool, 200);
    cap.mount(&mut pool, "memory=2G");
    assert!(pool.log().contains("more than half"));
    let mut files = Files::default();
    files.write(&pool.mnt, "file", 300 * MIB);
    pool.assert_whole(&files);
}

#[test]
fn walking_many_snapshots_stays_within_the_cap() {
    let mut pool = Pool::new(3, "");
    let cap = Cap::new(&pool, 96);
    cap.mount(&mut pool, "");
    pool.script("mkdir mnt/many; (cd mnt/many; seq 15000 | xargs touch); for i in $(seq 40); do regenctl snapshot create mnt $i; done");
    assert_eq!(pool.script("find mnt/.snapshots -type f -size -1 | wc -l"), "600000\n");
    pool.unmount();
}

#[test]
fn a_job_whose_segments_do_not_fit_the_machine_is_refused_and_runs_on_a_larger_one() {
    let mut pool = Pool::new(6, "--data 1 --parity 5");
    pool.mount("memory=1G");
    let files = Files::mixed(&pool.mnt, 40 * MIB);
    pool.unmount();
    let cap = Cap::new(&pool, 60);
    cap.mount(&mut pool, "");
    pool.ctl("scrub mnt").refuses(1, &["a scrub needs"]);
    pool.remount("");
    pool.assert_whole(&files);
}
