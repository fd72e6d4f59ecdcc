//! A pool in a temporary folder, and running the two programs on it.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use rustix::process::{Pid, Signal};
use serde_json::Value;
use tempfile::TempDir;

use super::s3::{KEY_ID, Manner, Relay, SECRET, Server};
use super::{Device, Files, Hosts, Tmpfs, flip, shards_on, subsets, wait_until};

pub const REGENFS: &str = env!("CARGO_BIN_EXE_regenfs");
/// The flags for a pool with both ways of transforming data.
pub const SEALED_AND_SHRUNK: &str = "--encrypt --compression zstd";
pub const REGENCTL: &str = env!("CARGO_BIN_EXE_regenctl");

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    /// Its JSON output, after checking its exit code.
    #[track_caller]
    pub fn exits(&self, code: i32) -> Value {
        assert_eq!(self.code, code, "{}{}", self.stdout, self.stderr);
        serde_json::from_str(&self.stdout).unwrap_or_default()
    }

    /// Checks that it failed with `code`, and said each of `phrases`.
    #[track_caller]
    pub fn refuses(&self, code: i32, phrases: &[&str]) {
        self.exits(code);
        phrases.iter().for_each(|phrase| {
            assert!(self.stderr.contains(phrase), "{phrase:?} is not in: {}", self.stderr)
        });
    }
}

pub fn run(command: &mut Command) -> Ran {
    let output = command.output().unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Ran {
        code: output.status.code().unwrap_or(-1),
        stdout: text(&output.stdout),
        stderr: text(&output.stderr),
    }
}

pub fn regenctl(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Ran {
    run(Command::new(REGENCTL).args(arguments))
}

/// Its disks are `d0`, `d1` and so on, and it is mounted at `mnt`. Commands run in its folder.
pub struct Pool {
    pub root: PathBuf,
    pub mnt: PathBuf,
    pub disks: Vec<PathBuf>,
    daemon: Option<Child>,
    pub devices: Vec<Device>,
    pub in_memory: Vec<Tmpfs>,
    /// One for each of the first disks, which are buckets.
    pub relays: Vec<Relay>,
    pub server: Option<Server>,
    pub hosts: Option<Hosts>,
    _folder: TempDir,
}

impl Pool {
    /// The folder and the names, with no pool made yet.
    pub fn blank(disks: usize) -> Pool {
        let folder = tempfile::Builder::new().prefix("regenfs-test-").tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        fs::set_permissions(&root, fs::Permissions::from_mode(0o755)).unwrap();
        fs::create_dir(root.join("mnt")).unwrap();
        let disks = (0..disks).map(|index| root.join(format!("d{index}"))).collect();
        Pool {
            mnt: root.join("mnt"),
            root,
            disks,
            daemon: None,
            devices: Vec::new(),
            in_memory: Vec::new(),
            relays: Vec::new(),
            server: None,
            hosts: None,
            _folder: folder,
        }
    }

    pub fn new(disks: usize, flags: &str) -> Pool {
        Pool::blank(disks).created(flags)
    }

    /// On ext4 loop devices of these sizes in MiB.
    pub fn on_devices(sizes: &[usize], flags: &str) -> Pool {
        let mut pool = Pool::blank(sizes.len());
        pool.devices = pool.disks.iter().zip(sizes).map(|(disk, &size)| Device::new(disk, size)).collect();
        pool.created(flags)
    }

    /// On tmpfs of these sizes in MiB.
    pub fn in_memory(sizes: &[usize], flags: &str) -> Pool {
        let mut pool = Pool::blank(sizes.len());
        pool.in_memory = pool.disks.iter().zip(sizes).map(|(disk, &size)| Tmpfs::new(disk, size)).collect();
        pool.created(flags)
    }

    /// Its first `buckets` disks are buckets, each with an endpoint of its own.
    pub fn on_buckets(buckets: usize, disks: usize, flags: &str) -> Pool {
        let mut pool = Pool::blank(disks);
        let (server, mut credentials) = (Server::new(&pool.root.join("server")), String::new());
        for index in 0..buckets {
            server.make_bucket(&format!("bucket{index}"));
            pool.disks[index] = format!("s3://bucket{index}/pool").into();
            pool.relays.push(server.relay());
            credentials += &format!(
                "[s3://bucket{index}]\nendpoint_url = http://127.0.0.1:{}\nallow_http = true\naccess_key_id = {KEY_ID}\nsecret_access_key = {SECRET}\n",
                pool.relays[index].port
            );
        }
        pool.set_credentials(&credentials);
        pool.server = Some(server);
        pool.created(flags)
    }

    /// In one step, since a daemon may be reading them.
    pub fn set_credentials(&self, text: &str) {
        let new = self.root.join("credentials.new");
        fs::write(&new, text).unwrap();
        fs::set_permissions(&new, fs::Permissions::from_mode(0o600)).unwrap();
        fs::rename(new, self.root.join("credentials")).unwrap();
    }

    pub fn server(&self) -> &Server {
        self.server.as_ref().unwrap()
    }

    /// The last two disks are fast ones.
    pub fn created_with_fast_disks(mut self, flags: &str) -> Pool {
        let fast = self.disks.split_off(self.disks.len() - 2);
        let mut pool =
            self.created(&format!("{flags} --fast {} --fast {}", fast[0].display(), fast[1].display()));
        pool.disks.extend(fast);
        pool
    }

    /// With `--encrypt` it gets the file `key`, which every command is then given.
    pub fn created(self, flags: &str) -> Pool {
        if flags.contains("--encrypt") {
            self.write_key("key", "the first key\n");
        }
        run(self.command(REGENCTL, &format!("create {flags}")).args(&self.disks)).exits(0);
        self
    }

    pub fn write_key(&self, name: &str, text: &str) {
        fs::write(self.root.join(name), text).unwrap();
        fs::set_permissions(self.root.join(name), fs::Permissions::from_mode(0o600)).unwrap();
    }

    /// Runs a script in its folder, with the programs on the path and no key in the environment.
    /// `destroy DISK...` deletes disks that the daemon may still be writing to.
    #[track_caller]
    pub fn script(&self, script: &str) -> String {
        let programs = Path::new(REGENCTL).parent().unwrap().display();
        let destroy = r#"destroy() { for _ in {1..99}; do rm -rf "$@" && return; done; return 1; }"#;
        super::shell(
            &self.root,
            &format!("unset REGENFS_KEY_FILE; PATH='{programs}':$PATH; {destroy}\n{script}"),
        )
    }

    pub fn command(&self, program: &str, words: &str) -> Command {
        let mut command = Command::new(program);
        command.args(words.split_whitespace()).current_dir(&self.root);
        // No test may reach a real endpoint with someone's real keys, or go through their proxy.
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("AWS_")) {
            command.env_remove(name);
        }
        // Nor any host but its own.
        command
            .env("REGENFS_SSH", self.hosts.as_ref().map_or("false".to_owned(), |hosts| hosts.sshd.client()));
        let key = self.root.join("key");
        command.env("REGENFS_KEY_FILE", if key.exists() { key } else { PathBuf::new() });
        command
            .env("REGENFS_CREDENTIALS", self.root.join("credentials"))
            .env("HOME", &self.root)
            .env("NO_PROXY", "*");
        command
    }

    /// Runs `regenctl --json WORDS`.
    pub fn ctl(&self, words: &str) -> Ran {
        run(&mut self.command(REGENCTL, &format!("--json {words}")))
    }

    /// Runs `regenfs WORDS`, which goes into the background.
    pub fn regenfs(&self, words: &str) -> Ran {
        run(&mut self.command(REGENFS, words))
    }

    pub fn is_mounted(&self) -> bool {
        mounts().contains(&format!(" {} fuse.regenfs ", self.mnt.display()))
    }

    pub fn mount(&mut self, options: &str) {
        self.mount_by(self.command(REGENFS, ""), options);
    }

    /// With a daemon that, although root, is bound by the modes of the files on its disks.
    pub fn mount_bound_by_modes(&mut self, options: &str) {
        let mut command = self.command("setpriv", "--bounding-set=-dac_override,-dac_read_search");
        command.arg(REGENFS);
        self.mount_by(command, options);
    }

    pub fn mount_by(&mut self, mut command: Command, options: &str) {
        let log = fs::File::options().create(true).append(true).open(self.root.join("log")).unwrap();
        command.args(["-f", "-o", &format!("defaults,{options}")]);
        let announcements = self.log().matches("regenfs: mounted").count();
        self.daemon = Some(command.args(&self.disks).arg(&self.mnt).stderr(log).spawn().unwrap());
        wait_until("the pool is mounted", || {
            assert!(self.daemon.as_mut().unwrap().try_wait().unwrap().is_none(), "the daemon stopped");
            self.log().matches("regenfs: mounted").count() > announcements
        });
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.root.join("log")).unwrap_or_default()
    }

    pub fn unmount(&mut self) {
        // Another test's child can hold one of our files between its fork and its exec.
        wait_until("the pool is unmounted", || {
            let ran = self.ctl("unmount mnt");
            assert!(ran.code == 0 || ran.stderr.contains("is in use"), "{}", ran.stderr);
            ran.code == 0
        });
        assert_eq!(self.wait_for_daemon(), Some(0));
    }

    pub fn wait_for_daemon(&mut self) -> Option<i32> {
        self.daemon.take().map_or(Some(0), |mut daemon| daemon.wait().unwrap().code())
    }

    pub fn remount(&mut self, options: &str) {
        self.unmount();
        self.mount(options);
    }

    pub fn has_daemon(&self) -> bool {
        self.daemon.is_some()
    }

    pub fn pid(&self) -> u32 {
        self.daemon.as_ref().unwrap().id()
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    /// SIGKILL. The dead mount stays.
    pub fn kill(&mut self) {
        self.daemon.as_mut().unwrap().kill().unwrap();
        self.wait_for_daemon();
    }

    /// A figure from the daemon's file `name` in /proc, such as `VmHWM` in `status`.
    pub fn daemon_figure(&self, name: &str, key: &str) -> u64 {
        let text = fs::read_to_string(format!("/proc/{}/{name}", self.pid())).unwrap();
        text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().nth(1)?.parse().ok()).unwrap()
    }

    /// The full barrier.
    pub fn sync(&self) {
        fs::File::open(&self.mnt).unwrap().sync_all().unwrap();
    }

    pub fn status(&self) -> Value {
        let ran = if self.is_mounted() {
            self.ctl("status mnt")
        } else {
            run(self.command(REGENCTL, "--json status").args(&self.disks))
        };
        assert_ne!(ran.code, 1, "{}", ran.stderr);
        ran.exits(ran.code)
    }

    /// What the daemon has `"read"` from all disks since the mount, or had them `"write"`.
    pub fn disk_bytes(&self, kind: &str) -> u64 {
        let status = self.status();
        status["disks"]
            .as_array()
            .unwrap()
            .iter()
            .map(|disk| disk["io"][kind]["bytes"].as_u64().unwrap())
            .sum()
    }

    /// What `status` says of the disk at `d{index}`.
    pub fn disk_status(&self, index: usize) -> Value {
        let (status, path) = (self.status(), self.root.join(format!("d{index}")));
        status["disks"]
            .as_array()
            .unwrap()
            .iter()
            .find(|disk| Path::new(disk["path"].as_str().unwrap()) == path)
            .cloned()
            .unwrap_or_default()
    }

    #[track_caller]
    pub fn wait_for_state(&self, state: &str) {
        wait_until(&format!("the pool is {state}"), || self.status()["state"] == state);
    }

    pub fn take_away(&self, index: usize) {
        match self.relays.get(index) {
            Some(relay) => relay.behave(Manner::Gone),
            None => fs::rename(&self.disks[index], self.disks[index].with_extension("away")).unwrap(),
        }
    }

    pub fn bring_back(&self, index: usize) {
        match self.relays.get(index) {
            Some(relay) => relay.behave(Manner::Faithful),
            None => fs::rename(self.disks[index].with_extension("away"), &self.disks[index]).unwrap(),
        }
    }

    fn folder_of(&self, index: usize) -> PathBuf {
        if self.hosts.is_some() { self.root.join(format!("d{index}")) } else { self.disks[index].clone() }
    }

    /// The size and checksum of each shard on a disk, by path.
    pub fn shards(&self, index: usize) -> BTreeMap<PathBuf, (u64, u64)> {
        let entry =
            |path: PathBuf, bytes: Vec<u8>| (path, (bytes.len() as u64, crc_fast::crc64_nvme(&bytes)));
        if index < self.relays.len() {
            let objects = self.server().list(&format!("bucket{index}/pool/shards"));
            return objects.iter().map(|path| entry(path.into(), self.server().get(path))).collect();
        }
        shards_on(&self.folder_of(index))
            .into_iter()
            .map(|path| entry(path.clone(), fs::read(path).unwrap()))
            .collect()
    }

    /// Changes a byte of a disk's first shard.
    pub fn damage(&self, index: usize) {
        let path = self.shards(index).into_keys().next().unwrap();
        if index >= self.relays.len() {
            return flip(&path, 9);
        }
        let mut bytes = self.server().get(path.to_str().unwrap());
        bytes[9] ^= 1;
        self.server().put(path.to_str().unwrap(), &bytes);
    }

    /// Deletes all that is in a disk's directory.
    pub fn wipe(&self, index: usize) {
        if index < self.relays.len() {
            return self.server().delete(&format!("bucket{index}/pool"));
        }
        let remove =
            |path: PathBuf| if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
        wait_until("the disk is wiped", || {
            let entries = || fs::read_dir(self.folder_of(index)).unwrap();
            entries().all(|entry| remove(entry.unwrap().path()).is_ok()) && entries().next().is_none()
        });
    }

    /// Runs `check` on a read-only mount without each set of `count` disks. The pool must be unmounted.
    pub fn without_each_set(&mut self, count: usize, check: impl Fn(&Path)) {
        for set in subsets(self.disks.len(), count) {
            set.iter().for_each(|&index| self.take_away(index));
            self.mount("ro");
            check(&self.mnt);
            self.unmount();
            set.iter().for_each(|&index| self.bring_back(index));
        }
    }

    /// Checks that a scrub finds nothing, and that `files` read back from a fresh mount.
    #[track_caller]
    pub fn assert_whole(&mut self, files: &Files) {
        assert_eq!(self.ctl("scrub mnt --check").exits(0)["errors_found"], 0);
        self.remount("");
        files.verify(&self.mnt);
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", self.log());
        }
        self.devices.iter().for_each(Device::thaw);
        if self.daemon.is_some() {
            self.kill();
        }
        if self.is_mounted() && self.ctl("unmount mnt").code != 0 {
            _ = Command::new("umount").arg("-l").arg(&self.mnt).output();
        }
    }
}

/// Somebody else's mount may have any bytes in its name.
pub fn mounts() -> String {
    String::from_utf8_lossy(&fs::read("/proc/self/mounts").unwrap()).into_owned()
}
