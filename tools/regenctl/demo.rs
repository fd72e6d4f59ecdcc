//! `regenctl demo`: the whole story on a pool in a temporary folder.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, bail, ensure};
use regenfs::internal::{
    Done, JobOptions, Location, Manner, Minimize, PoolState, Request, check_access, text, unmount,
};
use serde_json::json;

use crate::cli::{Shape, location};
use crate::output::{Exit, Output, UNEXPECTED, say};
use crate::{create, jobs, progress};

const DISKS: usize = 6;
const VICTIM: usize = 2;
const SOURCES: [&str; 4] = ["/usr/bin", "/usr/include", "/usr/sbin", "/usr/lib"];
const MAX_BYTES: u64 = 96 << 20;
const MAX_FILES: usize = 2000;

struct Demo {
    folder: PathBuf,
    disks: Vec<Location>,
    point: Location,
    keep: bool,
    interrupted: Arc<AtomicBool>,
}

/// Readable files of this machine, and their total size.
fn sample() -> (Vec<PathBuf>, u64) {
    let (mut files, mut bytes) = (Vec::new(), 0);
    let entries = SOURCES.iter().filter_map(|folder| fs::read_dir(folder).ok()).flatten().flatten();
    for (entry, metadata) in entries.filter_map(|entry| Some((entry.path(), entry.metadata().ok()?))) {
        let fits =
            files.len() < MAX_FILES && metadata.len() <= MAX_BYTES / 8 && bytes + metadata.len() <= MAX_BYTES;
        if fits && metadata.is_file() && metadata.permissions().mode() & 0o004 != 0 {
            files.push(entry);
            bytes += metadata.len();
        }
    }
    (files, bytes)
}

impl Demo {
    fn new() -> Result<Demo> {
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM] {
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        let folder = tempfile::Builder::new()
            .prefix("regenfs-demo-")
            .tempdir()
            .context("cannot make a temporary folder; set TMPDIR")?
            .keep();
        let disks = (1..=DISKS)
            .map(|number| location(&folder.join(format!("disk{number}"))))
            .collect::<Result<_>>()?;
        let demo = Demo { point: location(&folder.join("mnt"))?, folder, disks, keep: false, interrupted };
        fs::create_dir(demo.point.path())?;
        Ok(demo)
    }

    /// Mounts afresh, so that nothing is read from the kernel's cache.
    fn mount(&self, options: &str) -> Result<()> {
        ensure!(!self.interrupted.load(Ordering::Relaxed), "interrupted");
        let beside = std::env::current_exe()?.with_file_name("regenfs");
        let mut daemon = Command::new(if beside.exists() { beside.as_path() } else { Path::new("regenfs") });
        let output = daemon
            .args(["-o", options])
            .args(self.disks.iter().map(Location::path))
            .arg(self.point.path())
            .output();
        let output = output.context(
            "cannot run regenfs; build both programs with `cargo build --release`, or install them",
        )?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(())
    }

    fn remount(&self, options: &str, meanwhile: impl FnOnce() -> std::io::Result<()>) -> Result<()> {
        unmount(&self.point, Manner::Plain)?;
        meanwhile()?;
        self.mount(options)
    }

    fn copy_of(&self, file: &Path) -> PathBuf {
        self.point.path().join(file.strip_prefix("/usr").unwrap_or(file))
    }

    fn compare(&self, files: &[PathBuf]) -> Result<()> {
        for file in files {
            ensure!(
                fs::read(self.copy_of(file))? == fs::read(file)?,
                "{} differs from its original",
                text::path(file)
            );
        }
        Ok(())
    }

    /// The name and checksum of each shard on the disk that is destroyed.
    fn victim_shards(&self) -> Result<Vec<(PathBuf, u32)>> {
        let mut shards = Vec::new();
        for folder in fs::read_dir(self.disks[VICTIM].path().join("shards"))? {
            for shard in fs::read_dir(folder?.path())? {
                let path = shard?.path();
                shards.push((path.clone(), crc_fast::crc32_iso_hdlc(&fs::read(path)?)));
            }
        }
        shards.sort();
        Ok(shards)
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        if !self.keep {
            _ = unmount(&self.point, Manner::Plain);
            // This fails, and spares the rest, if the pool is still mounted.
            if fs::remove_dir(self.point.path()).is_ok() {
                _ = fs::remove_dir_all(&self.folder);
            }
        }
    }
}

pub fn run(keep: bool, talkative: bool) -> Result<Output> {
    check_access()?;
    let tell = |line: String| say(&if talkative { line + "\n" } else { String::new() });
    let mut demo = Demo::new()?;
    let made = create::create(&Shape::default(), &Default::default(), &demo.disks, &[], None)?.json;
    demo.mount("norebuild")?;
    let (code, folder) = (made["code"].as_str().unwrap_or_default(), text::path(&demo.folder));
    tell(format!(
        "1. Mounted a {code} {}+{} pool of {DISKS} directories in {folder}.",
        made["data"], made["parity"]
    ));

    let (files, bytes) = sample();
    ensure!(!files.is_empty(), "there are no files under /usr to copy");
    for file in &files {
        let copy = demo.copy_of(file);
        copy.parent().map(fs::create_dir_all).transpose()?;
        fs::write(copy, fs::read(file)?)?;
    }
    tell(format!("2. Copied in {} from /usr, {}.", text::count(files.len(), "file"), text::size(bytes)));

    demo.remount("norebuild", || Ok(()))?;
    let (shards, victim) = (demo.victim_shards()?, demo.disks[VICTIM].path());
    demo.remount("norebuild", || fs::remove_dir_all(victim))?;
    demo.compare(&files)?;
    tell(format!("3. Destroyed disk{}. Every file still reads back the same.", VICTIM + 1));

    fs::create_dir(victim)?;
    let request = Request::Rebuild {
        disks: Vec::new(),
        onto: Vec::new(),
        links: Vec::new(),
        minimize: Minimize::Read,
        job: JobOptions::default(),
    };
    let Done::Job(report) = progress::ask(std::slice::from_ref(&demo.point), &request)? else {
        bail!(UNEXPECTED)
    };
    ensure!(
        report.status.state == PoolState::Healthy && demo.victim_shards()? == shards,
        "the rebuilt disk differs from the lost one"
    );
    demo.remount("defaults", || Ok(()))?;
    demo.compare(&files)?;
    tell("4. Rebuilt it. Its shards are the same as before, and so is every file.\n".to_owned());

    let (mut text, mut json) = jobs::traffic(&report);
    text += &format!(
        "That is {:.0}% less to read.\n",
        100.0 - 100.0 * report.tally.bytes_read as f64 / report.tally.reed_solomon_bytes as f64
    );
    (json["files"], json["bytes"], json["mountpoint"]) =
        (json!(files.len()), json!(bytes), json!(keep.then(|| demo.point.to_string())));
    if keep {
        let (point, folder) = (text::shell_word(&demo.point.to_string()), text::shell_word(&folder));
        text += &format!(
            "\nThe pool is still mounted. Try:\n  rm -r {folder}/disk1/*\n  regenctl status {point}\nWhen you are done:\n  regenctl unmount {point} && rm -r {folder}\n"
        );
    }
    demo.keep = keep;
    Ok(Output { text, json, exit: Exit::Done })
}
