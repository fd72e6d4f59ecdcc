//! Nothing is left in the clear, and nobody locked out, without a word.

use super::*;

fn is_readable_on(pool: &Pool, disks: &str) -> bool {
    run(&mut pool.command("grep", &format!("-rqF TELLTALE {disks}"))).code == 0
}

#[test]
fn a_plain_copy_of_an_encrypted_pool_is_warned_of() {
    let pool = mounted(3, "--encrypt");
    pool.script("echo TELLTALE >mnt/file; regenctl create p0 p1");
    assert!(on_a_terminal(&pool, "replicate mnt --to p0", "n").code == 1 && !is_readable_on(&pool, "p0"));
    assert!(snapshot_names(&pool).is_empty());
    warns(pool.ctl("replicate mnt --to p0"), &["p0 is not", "in the clear"]);
    warns(pool.ctl("extract mnt --to out"), &["in the clear"]);
    let said = pool.script("regenctl snapshot create mnt s; regenctl send mnt s 2>&1 >stream");
    assert!(said.contains("in the clear") && is_readable_on(&pool, "p0"));
}

#[test]
fn nothing_goes_in_the_clear_to_where_an_encrypted_replica_was() {
    let mut pool = mounted(3, "");
    pool.write_key("theirs", "sesame");
    pool.script("echo TELLTALE >mnt/file; regenctl create --encrypt --key-file theirs r0 r1; ln -s r1 alias");
    pool.write_key("rsh", "shift; exec sh -c \"$1\"");
    let far = format!("--rsh=sh<rsh --remote-program {REGENCTL}");
    let replicate = |pool: &Pool, words: &str| {
        let mut command = pool.command(REGENCTL, &format!("replicate mnt {words}"));
        run(command.args(far.split(' ').map(|word| word.replace('<', " "))))
    };
    for place in ["r0", "me@host:r0"] {
        replicate(&pool, &format!("--to {place} --to-key-file theirs")).exits(0);
    }
    pool.ctl("compact mnt").exits(0);
    pool.remount("");
    pool.script("rm -r r0 r1; regenctl create r0 r1; regenctl create n0 n1");
    for place in ["r0", "./r1", "alias", "r1,r0", "HOST:r1/"] {
        replicate(&pool, &format!("--to {place}")).refuses(1, &["was an encrypted replica", "--force"]);
    }
    for words in
        ["--to n0 --key-file theirs", "--to n0 --to-key-file theirs", "--to host:n0 --to-key-file theirs"]
    {
        replicate(&pool, &format!("{words} --force")).refuses(1, &["not encrypted"]);
    }
    assert!(!is_readable_on(&pool, "r0 r1 n0 n1"));
    replicate(&pool, "--to r0 --force").exits(0);
    is_quiet(pool.ctl("replicate mnt --to r1"));
    assert!(is_readable_on(&pool, "r0"));
}

#[test]
fn a_key_that_is_there_already_or_is_still_needed_is_warned_of() {
    let mut pool = Pool::new(3, "--encrypt");
    pool.write_key("same", "the first key\r\n");
    pool.write_key("new", "another");
    warns(pool.ctl("key add d0 --new-key-file same"), &["already there", "slot 0"]);
    pool.mount("");
    is_quiet(pool.ctl("key add mnt --new-key-file new"));
    warns(pool.ctl("key add mnt --new-key-file new"), &["already there", "slot 3"]);
    pool.script("regenctl fstab mnt --key-file key >fstab");
    let remove = |slot: u32| {
        run(pool.command(REGENCTL, &format!("--json key remove mnt {slot}")).env("LIBMOUNT_FSTAB", "fstab"))
    };
    is_quiet(remove(0));
    warns(remove(2), &["fstab", "next boot"]);
    pool.ctl("key add mnt --recovery").exits(0);
    is_quiet(remove(1));
    warns(remove(5), &["last recovery key"]);
}

#[test]
fn a_key_file_with_which_the_boot_would_fail_is_warned_of() {
    let pool = mounted(3, "--encrypt");
    let _volatile = Tmpfs::new(&pool.root.join("run"), 1);
    pool.write_key("wrong", "another");
    pool.script("install -m644 key open; install -m600 key mnt/key; install -m600 key run/key");
    for (file, why) in [
        ("wrong", "does not open"),
        ("open", "chmod 600"),
        ("mnt/key", "pool itself"),
        ("run/key", "root filesystem"),
    ] {
        warns(pool.ctl(&format!("fstab mnt --key-file {file}")), &["boot may not mount", why]);
    }
    let plain = mounted(2, "");
    warns(plain.ctl(&format!("fstab mnt --key-file {}/key", pool.root.display())), &["not encrypted"]);
}

#[test]
fn a_recovery_key_that_cannot_be_shown_is_not_made() {
    let pool = Pool::new(2, "--encrypt");
    let keys = pool.ctl("key list d0").stdout;
    let said = pool.script(
        r#"export REGENFS_KEY_FILE=key; mkfifo pipe; exec 8<>pipe 9>pipe 8<&-
        for words in 'create --encrypt e0 e1' 'key add d0 --recovery' '--json key add d0 --recovery'; do
            for output in '>/dev/full' '>&-' '>&9'; do eval "regenctl $words 2>&1 $output" || echo "exit $?"; done
        done"#,
    );
    assert!(said.matches("could not be shown").count() == 9 && said.matches("exit 1").count() == 9, "{said}");
    assert!(pool.ctl("key list d0").stdout == keys && !pool.root.join("e0").exists());
    // Nor is one shown for a pool that is not going to be made.
    assert!(pool.ctl("create --encrypt d0 d1").exits(1)["recovery_key"].is_null());
    assert!(
        pool.script("regenctl status d0 --key-file key 2>&1 >/dev/full || echo \"exit $?\"")
            .ends_with("exit 1\n")
    );
}
