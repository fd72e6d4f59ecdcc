//! Naming far disks, logging in, and what is said when that fails.

use std::fs;

use super::*;

#[test]
fn it_is_said_plainly_whether_the_host_key_the_login_or_the_program_is_the_trouble() {
    let pool = Pool::blank_over_ssh(1);
    let (sshd, root) = (&pool.hosts().sshd, pool.root.display());
    let create = |host: &str, flags: &str| {
        let mut command = pool.command(REGENCTL, &format!("create near ssh://{host}{root}/d0"));
        // It would be asked, if anything were.
        command.env("SSH_ASKPASS", "/bin/yes").env("SSH_ASKPASS_REQUIRE", "force");
        run(command.env("REGENFS_SSH", format!("{} {flags}", sshd.client())))
    };
    pool.script(r#"touch none; ssh-keygen -qt ed25519 -N '' -f other; echo "far $(cat other.pub)" >changed"#);
    create("h0", "-o BatchMode=no -o UserKnownHostsFile=none")
        .refuses(1, &["host key of h0 is not known", "`ssh h0`"]);
    create("h0", "-o UserKnownHostsFile=changed").refuses(1, &["host key of h0 has changed"]);
    create("stranger", "").refuses(1, &["stranger refuses the login", "without a password"]);
    let forced = [
        ("bare", "PATH=/nowhere; eval $SSH_ORIGINAL_COMMAND".to_owned(), "regenctl cannot be run on bare"),
        ("elsewhere", format!("regenctl serve --disk {root}/a {root}/b"), "this key may only use"),
        ("receiver", format!("regenctl serve --replica {root}/d0"), "this key may only add snapshots"),
    ];
    for (host, command, expected) in forced {
        sshd.allow(host, &format!(r#"restrict,command="{command}""#));
        create(host, "").refuses(1, &[expected]);
    }
    pool.hosts().lines[0].set(Condition::Dead);
    create(&format!("h0:{}", pool.hosts().lines[0].port), "").refuses(1, &["h0 cannot be reached"]);
    run(pool.command(REGENCTL, "create near ssh://h0/d0").env("REGENFS_SSH", "no-such-ssh"))
        .refuses(1, &["ssh cannot be run here"]);
    for typed in ["ssh://-oProxyCommand=id/a", "ssh://h0", "ssh://h0/a/../b", "ssh://me:secret@h0/a"] {
        let ran = pool.ctl(&format!("create near {typed}"));
        ran.refuses(1, &["ssh://[USER@]HOST[:PORT]/PATH"]);
        assert!(!ran.stderr.contains("secret"));
    }
    assert!(!pool.root.join("near").exists() && !pool.root.join("d0").exists());
}

#[test]
fn far_disks_mix_with_local_ones_under_any_name_and_each_host_is_a_domain() {
    let mut pool = Pool::blank_over_ssh(3);
    let odd = "-a 'b' \"c\" $(touch ran) `touch ran`;\\ *";
    let root = pool.root.display().to_string();
    pool.disks = [
        format!("ssh://h0{root}/{odd}"),
        "ssh://h0/~/home".to_owned(),
        url(&pool, 1),
        format!("{root}/near"),
    ]
    .map(Into::into)
    .into();
    let mut pool = pool.created("");
    assert!(pool.root.join(odd).join("label").exists() && pool.root.join("home/label").exists());
    pool.mount("");
    let files = Files::mixed(&pool.mnt, 3 * MIB);
    let domains = |pool: &Pool| {
        Vec::from_iter(disks(pool).iter().map(|disk| disk["domain"].as_str().unwrap_or("-").to_owned()))
    };
    assert_eq!(domains(&pool), ["h0", "h0", "h1", "-"]);
    let line = pool.ctl("fstab mnt").exits(0)["line"].as_str().unwrap().to_owned();
    assert!(
        line.contains("_netdev") && line.contains("remote-fs.target") && line.split(' ').count() == 6,
        "{line}"
    );

    pool.ctl(&format!("rebuild mnt --disk {} --onto moved", url(&pool, 2))).exits(0);
    pool.ctl(&format!("rebuild mnt --disk near --onto ssh://h2{root}/d2")).exits(0);
    pool.ctl(&format!("add mnt --disk ssh://h2{root}/more")).exits(0);
    assert_eq!(domains(&pool), ["h0", "h0", "-", "h2", "h2"]);
    pool.ctl(&format!("add mnt --disk ssh://h0{root}/d2")).refuses(1, &["already a disk"]);
    pool.ctl("extract mnt --to ssh://h0/~/out").refuses(1, &["directory of this machine"]);
    pool.disks.truncate(1);
    pool.assert_whole(&files);
    assert!(!pool.root.join("ran").exists());

    // What lies there is an ordinary disk.
    pool.unmount();
    pool.hosts().lines.iter().for_each(|line| line.set(Condition::Dead));
    pool.disks = [odd, "home", "moved", "d2", "more"].map(|name| pool.root.join(name)).into();
    pool.mount("ro");
    files.verify(&pool.mnt);
}

#[test]
fn a_pool_on_one_host_is_warned_of_and_needs_no_root_there() {
    let mut pool = Pool::blank_over_ssh(0);
    pool.script(&format!("install -d -o nobody disks; install {REGENCTL} ."));
    let root = pool.root.display().to_string();
    let command = format!(
        "setpriv --reuid=nobody --regid=nogroup --clear-groups {root}/regenctl serve --disk {root}/disks"
    );
    pool.hosts().sshd.allow("nas", &format!(r#"restrict,command="{command}""#));
    pool.disks = (0..4).map(|index| format!("ssh://nas{root}/disks/{index}").into()).collect();
    run(pool.command(REGENCTL, "create").args(&pool.disks))
        .refuses(0, &["will not survive the loss of a host"]);
    pool.mount("");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.ctl("convert mnt --parity 1").exits(0);
    assert_eq!((&pool.status()["can_lose"], &pool.status()["can_lose_domains"]), (&1.into(), &0.into()));
    pool.assert_whole(&files);
    assert_eq!(pool.script("find disks ! -user nobody"), "");
}

#[test]
fn an_encrypted_replica_is_kept_by_hosts_that_cannot_read_it() {
    let mut replica = Pool::blank_over_ssh(3).created("--encrypt");
    let mut source = Pool::new(3, "");
    source.mount("");
    let files = Files::mixed(&source.mnt, MIB);
    fs::write(source.mnt.join("a telling name"), "a telling text".repeat(9999)).unwrap();
    let replicate = |to: &str| {
        let mut command = replica
            .command(REGENCTL, &format!("replicate {} --to-key-file key --to {to}", source.mnt.display()));
        run(command.env_remove("REGENFS_KEY_FILE"))
    };
    replicate(&url(&replica, 1)).refuses(1, &["--to regenfs:ssh://"]);
    replicate(&format!("{},{}", url(&replica, 0), url(&replica, 1))).exits(0);
    replicate(&format!("regenfs:{}", url(&replica, 1))).exits(0);
    replica.script("if grep -r telling d0 d1 d2; then exit 1; fi");
    replica.mount("");
    files.verify(&replica.mnt);
}
