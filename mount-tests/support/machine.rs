//! A machine of a test's own, as far as a mount namespace makes one.

use std::process::Command;

use super::{Pool, REGENCTL, REGENFS, require_root, succeed};

/// Runs `script` in the pool's folder, in a mount namespace of its own in which
/// the programs are installed and /dev/fuse is open to all, as on a desktop.
/// `nobody COMMAND` runs one as that user.
pub fn on_a_users_machine(pool: &Pool, script: &str) -> String {
    require_root();
    let setup = format!(
        r#"mkdir -p bin; mount -t tmpfs -o dev tmpfs bin; cp '{REGENFS}' '{REGENCTL}' bin/
        mknod -m 666 bin/fuse c 10 229; mount --bind bin/fuse /dev/fuse; mount --bind bin /usr/local/sbin
        export PATH=/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin
        trap 'regenctl unmount mnt 2>/dev/null || true' EXIT
        nobody() {{ setpriv --reuid=65534 --regid=65534 --clear-groups "$@"; }}
        # Copies of other tests' mounts would keep their daemons and devices alive.
        findmnt -rno TARGET | grep regenfs-test- | grep -v "^$PWD/" | xargs -r umount -lc 2>/dev/null || true
        "#
    );
    succeed(
        Command::new("unshare")
            .args(["-m", "bash", "-euo", "pipefail", "-c", &(setup + script)])
            .current_dir(&pool.root)
            .env("LC_ALL", "C"),
    )
}

/// The same, with the helpers of mount(8) and umount(8) installed as a user of `cargo install` would.
pub fn with_helpers(pool: &Pool, script: &str) -> String {
    let install = r#"mkdir bin/upper bin/work
        mount -t overlay -o "lowerdir=/sbin/,upperdir=$PWD/bin/upper,workdir=$PWD/bin/work" overlay /sbin/
        mount --bind bin /usr/local/sbin; regenctl install-helpers >/dev/null
        "#;
    on_a_users_machine(pool, &format!("{install}{script}"))
}
