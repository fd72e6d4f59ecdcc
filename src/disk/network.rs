//! Filesystems that another machine or program serves. Any call on one can hang, even the lookup of a name.
//! So can a lookup on a local disk, which must be given the time to spin up.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use parking_lot::Mutex;

use super::mounts::{MountEntry, mount_table};
use super::{Location, WAKE_WITHIN};

const KINDS: [&str; 9] = ["nfs", "nfs4", "cifs", "smb3", "ceph", "9p", "afs", "lustre", "virtiofs"];
const ANSWER_WITHIN: Duration = Duration::from_secs(2);

/// The mount points that have left a question unanswered so far.
static SILENT: Mutex<BTreeSet<Location>> = Mutex::new(BTreeSet::new());

fn is_foreign_fuse(mount: &MountEntry) -> bool {
    (mount.kind == "fuse" || mount.kind.starts_with("fuse.")) && mount.kind != "fuse.regenfs"
}

fn is_network(mount: &MountEntry) -> bool {
    KINDS.contains(&mount.kind.as_str()) || is_foreign_fuse(mount)
}

/// Not the system's own disk, without which nothing works anyway, nor one that has no disk.
fn may_sleep(mount: &MountEntry) -> bool {
    mount.point.path() != Path::new("/")
        && !["fuse.regenfs", "proc", "tmpfs", "devtmpfs"].contains(&mount.kind.as_str())
}

/// Whether a filesystem is mounted on which a call can hang so that no signal ends it, and the process cannot exit.
pub fn can_trap_a_process() -> bool {
    mount_table().iter().any(is_foreign_fuse)
}

/// The mounts at one moment.
pub struct Network(Vec<MountEntry>);

impl Network {
    pub fn now() -> Network {
        Network(mount_table())
    }

    /// The mount that an absolute `path` is on, going by its letters.
    fn mount_under(&self, path: &Path) -> Option<&MountEntry> {
        let around = self.0.iter().filter(|mount| path.starts_with(mount.point.path()));
        around.max_by_key(|mount| mount.point.path().as_os_str().len())
    }

    pub fn holds(&self, path: &Path) -> bool {
        self.mount_under(path).is_some_and(is_network)
    }

    /// Whether `path` is on a local disk that has had its time to wake, and has still not answered.
    pub fn is_on_a_hung_disk(&self, path: &Path) -> bool {
        self.mount_under(path).is_some_and(|mount| !is_network(mount) && SILENT.lock().contains(&mount.point))
    }

    /// The answer to a `question` about `path`, unless that is on a filesystem which does not give it in time.
    pub fn ask<T: Send + 'static>(
        &self,
        path: &Path,
        question: impl FnOnce(&Path) -> T + Send + 'static,
    ) -> Option<T> {
        let path: PathBuf = std::path::absolute(path).ok()?;
        let (point, patience) = match self.mount_under(&path) {
            Some(mount) if is_network(mount) => (mount.point.clone(), ANSWER_WITHIN),
            Some(mount) if may_sleep(mount) => (mount.point.clone(), WAKE_WITHIN),
            _ => return Some(question(&path)),
        };
        if SILENT.lock().contains(&point) {
            return None;
        }
        let (sender, answer) = mpsc::channel();
        let asked = point.clone();
        let ask = move || {
            _ = sender.send(question(&path));
            SILENT.lock().remove(&asked);
        };
        std::thread::Builder::new().name("lookup".to_owned()).spawn(ask).ok()?;
        answer.recv_timeout(patience).ok().or_else(|| {
            let mut silent = SILENT.lock();
            answer.try_recv().inspect_err(|_| _ = silent.insert(point)).ok()
        })
    }
}
