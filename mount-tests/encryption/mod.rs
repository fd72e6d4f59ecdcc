//! Encrypted pools: what their disks show, their keys, and how those are given.

mod giving_keys;
mod labels;

use std::collections::HashSet;
use std::fs;

use crate::support::*;

const MARKER: &str = "TELLTALE";

fn holds(pool: &Pool, text: &str) -> bool {
    let found = run(pool.command("grep", "-rlF").arg(text).args(&pool.disks));
    assert!(found.code < 2, "{}", found.stderr);
    found.code == 0
}

#[test]
fn no_content_name_target_or_attribute_is_on_any_disk_as_it_is_without_encryption() {
    let ways = [
        "yes $m | head -c 3000000 >big || true",
        "echo $m >small && sync small",
        "mkdir $m",
        "ln -s $m link",
        "setfattr -n user.$m .",
        "setfattr -n user.a -v $m .",
    ];
    for (flags, way) in ["", "--encrypt"].into_iter().flat_map(|flags| ways.map(|way| (flags, way))) {
        let mut pool = Pool::new(3, flags);
        pool.mount("");
        shell(&pool.mnt, &format!("m={MARKER}; {way}"));
        pool.sync();
        assert_eq!(holds(&pool, MARKER), flags.is_empty(), "{way}");
        pool.ctl("snapshot create mnt").exits(0);
        pool.unmount();
        assert_eq!(holds(&pool, MARKER), flags.is_empty(), "{way}");
    }
}

#[test]
fn two_copies_of_a_pool_that_are_given_the_same_writes_share_no_key_stream() {
    let mut pool = Pool::new(2, "--encrypt");
    shell(&pool.root, "mkdir copy && cp -a d0 d1 copy");
    let mut written = Vec::new();
    for _ in 0..2 {
        let old = digest(&pool.disks[0]);
        pool.mount("");
        shell(&pool.mnt, "head -c 9000 /dev/zero >small && sync small && head -c 3000000 /dev/zero >big");
        pool.sync();
        pool.kill();
        let is_new = |path: &std::path::PathBuf| !path.to_string_lossy().contains("/label");
        let new = files_under(&pool.disks[0]).into_iter().filter(is_new);
        let new = new.filter(|path| !old.keys().any(|known| path.ends_with(known)));
        let bytes: Vec<u8> = new.flat_map(|path| fs::read(path).unwrap()).collect();
        // Under a key and nonce that came twice, the zeros would give equal runs.
        let runs = bytes.as_chunks::<4>().0.windows(16).map(|run| run.concat());
        written.push(
            runs.filter(|run| run.iter().filter(|&&byte| byte == 0).count() < 8).collect::<HashSet<_>>(),
        );
        shell(&pool.root, "rm -r d0 d1 && cp -a copy/d0 copy/d1 .");
    }
    assert!(written.iter().all(|runs| runs.len() > 700_000) && written[0].is_disjoint(&written[1]));
}

#[test]
fn keys_are_added_and_removed_without_touching_data_and_the_last_one_stays() {
    let mut pool = Pool::blank(4);
    pool.write_key("key", "the first key");
    let created = pool.ctl("create --encrypt d0 d1 d2 d3").exits(0);
    pool.write_key("paper", &created["recovery_key"].as_str().unwrap().to_lowercase());
    pool.write_key("second", "the second key\r\n");
    pool.mount("");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.remount("norebuild");
    let shards = pool.shards(0);
    assert_eq!(pool.ctl("key add mnt --new-key-file second").exits(0)["slot"], 2);
    pool.ctl("key remove mnt 7").refuses(1, &["no slot 7"]);
    pool.unmount();
    pool.take_away(3);
    let removed = pool.ctl("key remove d0 0 --key-file paper");
    assert!(removed.code == 0 && removed.stderr.contains("d3 is away"), "{removed:?}");
    pool.bring_back(3);
    pool.ctl("status d0 d3").refuses(1, &["has been removed"]);
    pool.write_key("key", "the second key");
    let added = pool.ctl("key add d0 --recovery").exits(0);
    pool.write_key("key", added["recovery_key"].as_str().unwrap());
    (1..3).for_each(|slot| _ = pool.ctl(&format!("key remove d0 {slot}")).exits(0));
    pool.ctl("key remove d0 3").refuses(1, &["the last key"]);
    pool.ctl("scrub d3 --key-file paper").refuses(1, &["does not open"]);
    assert!(pool.script("regenctl key list d0").contains("3     recovery") && pool.shards(0) == shards);
    pool.mount("");
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn a_bad_or_missing_key_is_refused_and_changes_nothing() {
    let pool = Pool::new(3, "--encrypt");
    let id = pool.status()["pool"].clone();
    pool.write_key("wrong", "another");
    pool.write_key("empty", "\n");
    shell(
        &pool.root,
        "mv key right; cp right open; chmod 640 open; install -m600 /dev/null huge; truncate -s 2M huge",
    );
    let before = digest(&pool.root);
    let alone =
        |program: &str, words: &str| run(pool.command("setsid", "-w").arg(program).args(words.split(' ')));
    let status = alone(REGENCTL, "--json status d0").exits(1);
    assert_eq!(
        (&status["pool"], &status["state"], &status["encrypted"]),
        (&id, &"locked".into(), &true.into())
    );
    alone(REGENFS, "d0 mnt").refuses(1, &["locked", "key_file="]);
    alone(REGENCTL, "scrub d0").refuses(1, &["locked", "--key-file"]);
    alone(REGENCTL, "create --encrypt e0 e1").refuses(1, &["no terminal", "--key-file"]);
    pool.ctl("create --key-file right e0 e1").refuses(2, &["--encrypt"]);
    for (file, why) in [
        ("wrong", "does not open"),
        ("open", "chmod 600"),
        ("empty", "is empty"),
        ("huge", "larger than"),
        ("absent", "cannot be read"),
        ("/dev/zero", "neither a file"),
    ] {
        pool.regenfs(&format!("-o key_file={file} d0 mnt")).refuses(1, &[why]);
        pool.ctl(&format!("extract d0 --to out --key-file {file}")).refuses(1, &[why]);
    }
    assert_eq!(digest(&pool.root), before);
    // Otherwise whoever has the disks could put a plain pool in its place, and read what is then written.
    pool.ctl("create p0 p1").exits(0);
    pool.regenfs("-o key_file=right p0 mnt").refuses(1, &["not encrypted"]);
    pool.ctl("key list p0").refuses(1, &["not encrypted", "replicate"]);
    assert!(
        pool.script("regenctl fstab d0 --at mnt --key-file right")
            .contains(&format!(",key_file={}/right ", pool.root.display()))
    );
}

#[test]
fn a_passphrase_is_asked_for_on_the_terminal_and_never_shown() {
    let pool = Pool::blank(0);
    let said = pool.script(
        r#"cat >typist <<'END'
import os, pty, sys, termios, time
answers, command = sys.argv[1].split(","), sys.argv[2:]
child, terminal = pty.fork()
if child == 0:
    os.execvp(command[0], command)
try:
    while said := os.read(terminal, 4096):
        sys.stdout.buffer.write(said)
        if said.endswith(b": ") and (b"assphrase" in said or b"again" in said):
            while termios.tcgetattr(terminal)[3] & termios.ECHO:
                time.sleep(0.01)
            os.write(terminal, answers.pop(0).encode() + b"\n")
except OSError:
    pass
print("exit", os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
END
        python3 typist sesame,sesami regenctl create --encrypt d0 d1
        python3 typist sesame,sesame regenctl create --encrypt d0 d1
        python3 typist a,b,c regenfs d0 mnt
        python3 typist sesami,sesame regenfs d0 mnt
        echo kept >mnt/file && until regenctl unmount mnt; do sleep 0.1; done
        python3 typist sesame regenctl status d0 --unlock
        python3 typist sesame regenctl fstab d0 --at mnt
        regenctl extract d0 --to out --key-file <(echo sesame) && grep kept out/file"#,
    );
    let exits: Vec<&str> = said.lines().filter_map(|line| line.strip_prefix("exit ")).collect();
    assert_eq!(exits, ["1", "0", "1", "0", "0", "0"], "{said}");
    assert!(
        said.contains("Recovery key: ") && said.contains("mount-timeout=0") && !said.contains("sesam"),
        "{said}"
    );
}

#[test]
fn a_user_mounts_it_and_neither_hooks_nor_their_other_processes_can_get_at_the_key() {
    let pool = Pool::blank(0);
    let said = on_a_users_machine(
        &pool,
        r#"printf '#!/bin/sh\n{ env; cat; } >>%s/heard.new; mv %s/heard.new %s/heard\n' "$PWD" "$PWD" "$PWD" >hook
        chmod +x hook; echo sesame >secret; chmod 600 secret; chown 65534 . mnt secret
        export REGENFS_KEY_FILE=$PWD/secret
        nobody regenctl create --encrypt --parity 1 d0 d1 d2 >/dev/null
        setpriv --reuid=65534 --regid=65534 --clear-groups regenfs -f -o "on_event=$PWD/hook" d0 mnt 2>log & daemon=$!
        until grep -q mounted log; do sleep 0.05; done
        nobody sh -c 'seq 100000 >mnt/file; sync mnt; regenctl scrub mnt >/dev/null; mv d2 away'
        for _ in $(seq 600); do [ -e heard ] || sleep 0.1; done
        nobody cat "/proc/$daemon/environ" 2>&1 || true
        grep 'core file' "/proc/$daemon/limits" | tr -s ' '
        nobody regenctl unmount mnt; wait; cat heard log"#,
    );
    assert!(said.contains("Permission denied") && said.contains("core file size 0 0"), "{said}");
    assert!(said.contains("REGENFS_STATE") && !said.contains("sesame") && !said.contains("secret"), "{said}");
}

#[test]
fn every_job_works_with_the_key_and_a_rebuild_still_reads_two_and_a_half_disks() {
    let mut pool = Pool::new(6, SEALED_AND_SHRUNK);
    pool.mount("");
    let mut files = Files::mixed(&pool.mnt, 9 * MIB);
    files.write(&pool.mnt, "shrinks", 40 * MIB + 1);
    pool.unmount();
    pool.ctl("compact d0").exits(0);
    let old = pool.shards(2);
    pool.wipe(2);
    let rebuilt = pool.ctl("rebuild d0").exits(0);
    let ratio = rebuilt["bytes_read"].as_f64().unwrap() / size_under(&pool.disks[2].join("shards")) as f64;
    assert!((2.49..2.51).contains(&ratio) && pool.shards(2) == old, "{ratio}");
    pool.damage(1);
    assert_ne!(pool.ctl("scrub d0").exits(0)["errors_repaired"], 0);
    for job in [
        "add d0 --disk d6",
        "convert d0 --code miser --data 3 --parity 3",
        "remove d0 --disk d6",
        "extract d0 --to out",
    ] {
        pool.ctl(job).exits(0);
    }
    files.verify(&pool.root.join("out"));
    pool.mount("");
    pool.assert_whole(&files);
}

#[test]
fn a_plain_pool_gets_encrypted_by_replicating_it_and_no_key_is_in_a_stream() {
    let (mut plain, mut sealed) = (Pool::new(3, ""), Pool::new(4, SEALED_AND_SHRUNK));
    plain.mount("");
    let files = Files::mixed(&plain.mnt, MIB);
    fs::write(plain.mnt.join(MARKER), MARKER).unwrap();
    let there = sealed.root.display();
    plain.ctl(&format!("replicate mnt --to {there}/d0 --to-key-file {there}/key")).exits(0);
    sealed.ctl("promote d0").exits(0);
    assert!(!holds(&sealed, MARKER));
    sealed.ctl("create --encrypt e0 e1").exits(0);
    sealed.ctl("create p0 p1").exits(0);
    for replica in ["e0", "p0"] {
        sealed.ctl(&format!("replicate d0 --to {replica}")).exits(0);
    }
    sealed.script("regenctl extract p0 --to out; regenctl snapshot create d0 s --key-file key; regenctl send d0 s --key-file key >stream");
    files.verify(&sealed.root.join("out"));
    run(&mut sealed.command("grep", "-cFf key stream")).exits(1);
    sealed.mount("");
    sealed.assert_whole(&files);
}

#[test]
fn a_disk_that_alters_a_shard_and_mends_its_checksum_is_named_and_read_around() {
    let mut pool = Pool::new(6, "--encrypt");
    pool.mount("");
    let mut files = Files::default();
    files.write(&pool.mnt, "file", 30 * MIB);
    pool.unmount();
    for path in shards_on(&pool.disks[1]) {
        let mut shard = fs::read(&path).unwrap();
        for (block, checksum) in
            shard.chunks_exact_mut(4100).step_by(40).map(|framed| framed.split_at_mut(4096))
        {
            let before = crc_fast::crc32_iscsi(block);
            block[9] ^= 1;
            let change = (before ^ crc_fast::crc32_iscsi(block)).to_le_bytes();
            checksum.iter_mut().zip(change).for_each(|(byte, change)| *byte ^= change);
        }
        fs::write(path, shard).unwrap();
    }
    pool.mount("norebuild");
    files.verify(&pool.mnt);
    assert_ne!(pool.ctl("scrub mnt").exits(0)["errors_found"], 0);
    (0..6).for_each(|index| assert_eq!(pool.disk_status(index)["checksum_errors"] != 0, index == 1));
    assert!(pool.log().lines().any(|line| line.contains("/d1") && line.contains("tampered")));
    pool.assert_whole(&files);
}
