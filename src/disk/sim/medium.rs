//! What one simulated disk holds, and what can go wrong with it.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};

use crate::disk::Amount;

const SECTOR: usize = 512;
const USUAL_SIZE: Amount = Amount { bytes: 8 << 20, inodes: 4096 };

/// Trouble that passes, and that changes nothing of what is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Glitch {
    /// It concerns the names that begin so.
    pub prefix: &'static str,
    pub symptom: Symptom,
    /// Out of 100 requests.
    pub chance: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Symptom {
    /// With this errno.
    ReadsFail(i32),
    AllFails(i32),
    /// Reads give wrong bytes, as over a bad cable.
    Garbled,
}

/// Happens once, at the next chance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    FailedSync,
    FailedWrite,
    MisdirectedWrite,
}

#[derive(Clone, Default)]
pub(super) struct File {
    /// What reads see.
    pub cached: Vec<u8>,
    pub durable: Vec<u8>,
    pub unsynced: Vec<(usize, Vec<u8>)>,
    /// The length and checksum of what was last meant to be written to it.
    pub meant: (usize, u32),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Node {
    Folder,
    File(usize),
}

#[derive(Clone, Default)]
pub struct SimDisk {
    pub(super) files: BTreeMap<usize, File>,
    pub(super) names: BTreeMap<String, Node>,
    pub(super) durable_names: BTreeMap<String, Node>,
    /// Unplugged: it keeps what it has, and nothing reaches it.
    pub away: bool,
    pub mishap: Option<Mishap>,
    pub glitch: Option<Glitch>,
    /// If it computes.
    pub lie: Option<super::Lie>,
    /// What other programs take of its filesystem.
    pub foreign: Amount,
    /// If that is not the usual one.
    pub size: Option<Amount>,
    /// How many writes have found it full.
    pub refusals: u64,
    /// How many changes it has been asked for.
    pub changes: u64,
    /// How many reads and listings of anything but its label.
    pub fetches: u64,
}

pub fn overwrite(bytes: &mut Vec<u8>, at: usize, data: &[u8]) {
    bytes.resize(bytes.len().max(at), 0);
    let (over, past) = data.split_at(data.len().min(bytes.len() - at));
    bytes[at..][..over.len()].copy_from_slice(over);
    bytes.extend_from_slice(past);
}

pub(super) fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |split| split.0)
}

/// The entries of `names` that lie directly in `folder`.
pub(super) fn children<'a>(
    names: &'a BTreeMap<String, Node>,
    folder: &str,
) -> impl Iterator<Item = (&'a String, &'a Node)> + use<'a> {
    let prefix = if folder.is_empty() { String::new() } else { format!("{folder}/") };
    let skip = prefix.len();
    let below = names.range(prefix.clone()..).take_while(move |entry| entry.0.starts_with(&prefix));
    below.filter(move |entry| !entry.0.as_bytes()[skip..].contains(&b'/'))
}

impl SimDisk {
    pub fn wipe(&mut self) {
        *self = SimDisk { size: self.size, ..SimDisk::default() };
    }

    /// What reading the file would give.
    pub fn file(&self, path: &str) -> Option<&[u8]> {
        let Node::File(id) = self.names.get(path)? else { return None };
        Some(&self.files[id].cached)
    }

    /// What the names that begin with `prefix` take.
    pub fn used_by(&self, prefix: &str) -> Amount {
        let size = |node: &Node| match node {
            Node::File(id) => Amount::of_file(self.files[id].cached.len()),
            Node::Folder => Amount::of_file(0),
        };
        let nodes = self.names.iter().filter(|entry| prefix.is_empty() || entry.0.starts_with(prefix));
        nodes.map(|entry| size(entry.1)).fold(Amount::default(), Amount::plus)
    }

    /// Of those whose names begin with `prefix`.
    pub fn longest_file(&self, prefix: &str) -> u64 {
        let names = self.names.keys().filter(|name| name.starts_with(prefix));
        names.filter_map(|name| self.file(name)).map(|file| file.len() as u64).max().unwrap_or(0)
    }

    pub fn size(&self) -> Amount {
        self.size.unwrap_or(USUAL_SIZE)
    }

    pub fn free(&self) -> Amount {
        self.size().less(self.used_by("")).less(self.foreign)
    }

    /// Has other programs take all but `left`.
    pub fn fill(&mut self, left: Amount) {
        self.foreign = self.size().less(self.used_by("")).less(left);
    }

    pub(super) fn make_sure_of(&mut self, needed: Amount) -> io::Result<()> {
        if needed == Amount::default() || self.free().covers(needed) {
            return Ok(());
        }
        self.refusals += 1;
        Err(io::Error::from_raw_os_error(libc::ENOSPC))
    }

    /// What a request for `path` meets with this time.
    pub(super) fn symptom(&self, path: &str, rng: &mut fastrand::Rng) -> Option<Symptom> {
        let glitch = self.glitch.filter(|glitch| path.starts_with(glitch.prefix))?;
        (rng.u8(..100) < glitch.chance).then_some(glitch.symptom)
    }

    /// In a file whose name begins with `prefix`.
    pub fn flip_a_bit(&mut self, prefix: &str, rng: &mut fastrand::Rng) {
        let ours = self
            .names
            .iter()
            .filter(|(name, _)| name.starts_with(prefix) && !name.starts_with(crate::disk::SCRATCH_FOLDER));
        let Some(Node::File(id)) = rng.choice(ours.map(|entry| *entry.1).collect::<Vec<_>>()) else { return };
        let Some(file) = self.files.get_mut(&id).filter(|file| !file.cached.is_empty()) else { return };
        // Often near the start, where the headers are.
        let (reach, bit) =
            (if rng.bool() { file.cached.len() } else { file.cached.len().min(64) }, 1 << rng.u8(..8));
        let at = rng.usize(..reach);
        [&mut file.cached, &mut file.durable]
            .into_iter()
            .filter_map(|bytes| bytes.get_mut(at))
            .for_each(|byte| *byte ^= bit);
    }

    /// Changes every byte of the files that have `part` in their names.
    pub fn ruin(&mut self, part: &str) {
        for (_, node) in self.names.iter().filter(|(name, _)| name.contains(part)) {
            if let Node::File(id) = node
                && let Some(file) = self.files.get_mut(id)
            {
                file.cached.iter_mut().chain(&mut file.durable).for_each(|byte| *byte ^= 0x55);
            }
        }
    }

    pub fn cut_power(&mut self, rng: &mut fastrand::Rng) {
        let mut paths: Vec<String> = self.names.keys().chain(self.durable_names.keys()).cloned().collect();
        paths.sort();
        paths.dedup();
        let mut names = BTreeMap::new();
        for path in paths {
            let node = if rng.bool() { &self.names } else { &self.durable_names }.get(&path).copied();
            if parent(&path).is_empty() || names.contains_key(parent(&path)) {
                names.extend(node.map(|node| (path, node)));
            }
        }
        self.files.retain(|id, _| names.values().any(|node| *node == Node::File(*id)));
        for file in self.files.values_mut() {
            let survival = [0, 128, 250, 256][rng.usize(..4)];
            for (at, data) in std::mem::take(&mut file.unsynced) {
                for (index, sector) in data.chunks(SECTOR).enumerate().filter(|_| rng.u32(..256) < survival) {
                    overwrite(&mut file.durable, at + index * SECTOR, sector);
                }
            }
            file.cached = file.durable.clone();
        }
        (self.names, self.durable_names) = (names.clone(), names);
    }

    pub(super) fn has_folder(&self, path: &str) -> io::Result<()> {
        if path.is_empty() || self.names.get(path) == Some(&Node::Folder) {
            Ok(())
        } else {
            Err(ErrorKind::NotFound.into())
        }
    }

    pub(super) fn add(&mut self, path: &str, node: Node) -> io::Result<()> {
        self.has_folder(parent(path))?;
        if self.names.contains_key(path) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.make_sure_of(Amount::of_file(0))?;
        self.names.insert(path.to_owned(), node);
        Ok(())
    }

    pub(super) fn strikes(&mut self, mishap: Mishap) -> bool {
        self.mishap.take_if(|due| *due == mishap).is_some()
    }
}

impl SimDisk {
    /// Each file with its length, and a `?` if a power cut may take its name.
    pub fn describe(&self) -> String {
        let describe = |path: &String| {
            let doubt = if self.durable_names.contains_key(path) { "" } else { "?" };
            Some(format!("{path}{doubt}({}) ", self.file(path)?.len()))
        };
        self.names.keys().filter_map(describe).collect()
    }
}
