//! A made-up pool of 200 TB on twelve directories: its tree is real, and its shards are left out.
//!
//! `bench-tree make FOLDER` writes it. `bench-tree open FOLDER` opens it as a mount would, and prints what that takes as JSON.
//! `bench-tree fill DISK` puts ten million small files into a real pool, far sooner than a mount could.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use regenfs::internal::tree::*;
use regenfs::internal::{Code, Env, Location, NewRules, choose, format, full_len};

const DISKS: usize = 12;
const BYTES: u64 = 200_000_000_000_000;
/// Files of up to this size lie one after another.
const LARGEST_FILE: u64 = 8 << 30;
const SMALL_FILES: usize = 10_000_000;

fn disks(folder: &str) -> Vec<Location> {
    (0..DISKS).map(|index| Location::from(Path::new(folder).join(index.to_string()).as_path())).collect()
}

fn make(folder: &str) -> Result<()> {
    let code = Code::load(&choose(None, DISKS - 2, 2, None)?)?;
    let open = format(&Env::host(), &disks(folder), code.spec.clone(), &NewRules::default(), (0, 0))?;
    let store = open.store();
    let fs = Fs::new(store.clone(), Atime::Never);
    let members: Vec<_> = store.settings().membership.active().collect();
    let len = full_len(code.shape, usize::MAX, 20_000_000_000_000) as u32;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut rest = Extent { segment: SegmentId(0), at: 0, len: 0 };
    let mut total = 0;
    while total < BYTES {
        let node = Node::Plain { mode: libc::S_IFREG | 0o644, device: 0 };
        let ino =
            fs.create(Ino::ROOT, Some(format!("file-{total}").as_bytes()), node, Caller::default())?.ino;
        let size = rng.u64(1..LARGEST_FILE);
        store.admission.change_in_passing(|files| {
            let mut offset = 0;
            while offset < size {
                if rest.len == 0 {
                    rest = Extent { segment: SegmentId(rest.segment.0 + 1), at: 0, len };
                    files.record(Op::AddSegment(
                        Segment::new(rest.segment, code.clone(), len, None, members.clone())
                            .expect("the length is that of a full segment")
                            .into(),
                    ));
                }
                let extent = Extent { len: (size - offset).min(rest.len.into()) as u32, ..rest };
                files.record(Op::Map { ino, offset, extent, shared: false });
                rest = Extent { at: rest.at + extent.len, len: rest.len - extent.len, ..rest };
                offset += u64::from(extent.len);
            }
        });
        total += size;
    }
    Ok(store.log.close()?)
}

/// It runs no timer of the pool's, so the checkpoints stay without columns.
fn fill(disk: &str) -> Result<()> {
    let disks = [Location::from(Path::new(disk))];
    let open = OpenPool::open(Discovery::new(&Env::host(), &disks)?, Options::new(Mode::ReadWrite))?;
    let fs = Fs::new(open.store().clone(), Atime::Never);
    let create = |folder, name: String, mode| {
        fs.create(folder, Some(name.as_bytes()), Node::Plain { mode, device: 0 }, Caller::default())
    };
    for thousand in 0..SMALL_FILES / 1000 {
        let folder = create(Ino::ROOT, thousand.to_string(), libc::S_IFDIR | 0o755)?.ino;
        for index in 1000 * thousand..1000 * (thousand + 1) {
            let ino = create(folder, format!("file-{index:07}.txt"), libc::S_IFREG | 0o644)?.ino;
            fs.write(ino, 0, &[0; 200])?;
            fs.forget(ino, 1);
        }
        open.store().tick();
    }
    Ok(open.store().log.close()?)
}

fn resident_bytes() -> Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).context("no VmRSS")?;
    Ok(1024 * line.trim_end_matches("kB").trim().parse::<u64>()?)
}

fn open(folder: &str) -> Result<()> {
    let before = resident_bytes()?;
    let open = OpenPool::open(Discovery::new(&Env::host(), &disks(folder))?, Options::new(Mode::ReadOnly))?;
    let (mut census, mut victims) = (Census::default(), Victims::default());
    // What an idle daemon does on its timers. The first round looks at every segment.
    let mut round = || {
        let started = Instant::now();
        Exposure::by(&mut census, &open, &[]);
        Compact::if_due(open.store(), &mut victims);
        Rebuild::new(Default::default(), false).has_work(open.store());
        started.elapsed().as_secs_f64()
    };
    round();
    let round_seconds = round();
    let segments = open.store().tree().segments.count();
    let bytes = resident_bytes()? - before;
    println!(
        "{}",
        serde_json::json!({ "segments": segments, "bytes": bytes, "round_seconds": round_seconds })
    );
    Ok(())
}

fn main() -> Result<()> {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [verb, folder] if verb == "make" => make(folder),
        [verb, folder] if verb == "open" => open(folder),
        [verb, disk] if verb == "fill" => fill(disk),
        _ => bail!("usage: bench-tree make|open|fill FOLDER"),
    }
}
