//! A key as it comes from terminals, from what people saved, and from systemd.

use std::fs;

use crate::support::*;

/// `typist ANSWERS COMMAND...` types the answers, which may have Python's escapes, each at its question.
const TYPIST: &str = r#"cat >typist <<'END'
import codecs, os, pty, sys, termios
answers, command = sys.argv[1].split(","), sys.argv[2:]
child, terminal = pty.fork()
if child == 0:
    os.execvp(command[0], command)
try:
    while said := os.read(terminal, 4096):
        if said.endswith(b": ") and (b"assphrase" in said or b"again" in said):
            os.write(terminal, codecs.escape_decode(answers.pop(0) if answers else "wrong")[0] + b"\n")
except OSError:
    pass
code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
print(code, "echo" if termios.tcgetattr(terminal)[3] & termios.ECHO else "silent")
END
"#;

#[test]
fn a_passphrase_counts_byte_for_byte_on_a_terminal_that_is_not_utf8() {
    let pool = Pool::blank(0);
    let said = pool.script(&format!(
        r#"{TYPIST}word='\xd3\xc5\xcb\xd2\xc5\xd4'
        python3 typist "$word,$word" regenctl create --encrypt d0 d1
        python3 typist '\xc8\xc1\xcb\xc5\xd2\xd9' regenctl status d0 --unlock
        python3 typist "$word" regenctl status d0 --unlock
        python3 typist 'half\x03' regenctl status d0 --unlock
        regenctl status d0 --key-file <(printf "$word\n") >/dev/null"#
    ));
    assert_eq!(Vec::from_iter(said.lines()), ["0 echo", "1 echo", "0 echo", "-2 echo"]);
}

/// There the command works in a child process. A shell ends its script only if the parent dies of the signal too.
#[test]
fn ctrl_c_at_the_question_is_an_interrupt_beside_another_fuse_mount_too() {
    let pool = Pool::new(2, "--encrypt");
    let script = format!(
        r#"{TYPIST}mkdir back far; bindfs back far; trap 'umount -l far' EXIT; unset REGENFS_KEY_FILE
        python3 typist 'half\x03' regenctl status d0 --unlock"#
    );
    assert_eq!(on_a_users_machine(&pool, &script), "-2 echo\n");
}

#[test]
fn a_recovery_key_opens_the_pool_as_it_was_saved_or_its_flaw_is_named() {
    let pool = Pool::blank(0);
    pool.write_key("key", "sesame");
    let printed = pool.script("regenctl create --encrypt --key-file key d0 d1");
    let key = printed.lines().find_map(|line| line.strip_prefix("Recovery key: ")).unwrap();
    for saved in [printed.clone(), format!("{{\"recovery_key\": \"{key}\"}}\n"), key.replace('-', "\u{2013}")]
    {
        pool.write_key("key", &saved);
        pool.ctl("status d0").exits(0);
    }
    pool.write_key("key", &printed.replace(key, &key[1..]));
    let refused = pool.ctl("status d0");
    refused.refuses(1, &["39 symbols instead of 40", "group 1"]);
    assert!(key.split('-').all(|group| !refused.stderr.contains(group)));
}

#[test]
fn a_credential_that_an_acl_opens_to_the_user_alone_is_taken() {
    let pool = Pool::blank(0);
    pool.write_key("credential", "sesame");
    let try_with = |entries: &[(u16, u32)]| {
        // The owner, then `entries`, which may read, and then the group, the mask and the others.
        let mut all =
            vec![(0x01u16, 4u16, u32::MAX), (0x04, 0, u32::MAX), (0x10, 4, u32::MAX), (0x20, 0, u32::MAX)];
        all.extend(entries.iter().map(|&(tag, id)| (tag, 4, id)));
        all.sort();
        let mut acl = 2u32.to_le_bytes().to_vec();
        for (tag, access, id) in all {
            acl.extend([&tag.to_le_bytes()[..], &access.to_le_bytes(), &id.to_le_bytes()].concat());
        }
        let flags = rustix::fs::XattrFlags::empty();
        rustix::fs::setxattr(pool.root.join("credential"), "system.posix_acl_access", &acl, flags).unwrap();
        pool.ctl("create --encrypt --key-file credential d0 d1")
    };
    let (user, group, own) = (0x02, 0x08, rustix::process::geteuid().as_raw());
    try_with(&[(user, own), (user, 12345)]).refuses(1, &["open to other users"]);
    try_with(&[(user, own), (group, 12345)]).refuses(1, &["open to other users"]);
    try_with(&[(user, own)]).exits(0);
    assert!(fs::exists(pool.root.join("d0/label")).unwrap());
}
