//! Seeded file contents, and looking at and damaging what is on the disks.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

pub const MIB: usize = 1 << 20;

pub fn bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Files that were written, by name, with the seed and size of each.
#[derive(Clone, Default)]
pub struct Files(pub BTreeMap<String, (u64, usize)>);

/// A file of odd length compresses to about half, and one of even length not at all.
fn pieces(seed: u64, len: usize) -> impl Iterator<Item = Vec<u8>> {
    (0..len).step_by(MIB).map(move |at| {
        let mut piece = bytes(seed.wrapping_mul(0x9E37_79B9_7F4A_7C15) ^ at as u64, MIB.min(len - at));
        if len % 2 == 1 {
            piece.iter_mut().for_each(|byte| *byte |= 0xF0);
        }
        piece
    })
}

impl Files {
    /// One large file and some small ones.
    pub fn mixed(root: &Path, large: usize) -> Files {
        let mut files = Files::default();
        files.write(root, "large", large);
        files.write_small(root, "small", 60);
        files
    }

    pub fn write(&mut self, root: &Path, name: &str, len: usize) {
        self.try_write(root, name, len).unwrap_or_else(|error| panic!("writing {name}: {error}"));
    }

    /// Gives the file, still open. One that could not be written whole is not remembered.
    pub fn try_write(&mut self, root: &Path, name: &str, len: usize) -> std::io::Result<File> {
        let seed =
            self.0.remove(name).map_or(u64::from(crc_fast::crc32_iscsi(name.as_bytes())), |old| old.0 + 1);
        fs::create_dir_all(root.join(name).parent().unwrap())?;
        let mut file = File::create(root.join(name))?;
        pieces(seed, len).try_for_each(|piece| file.write_all(&piece))?;
        self.0.insert(name.to_owned(), (seed, len));
        Ok(file)
    }

    pub fn write_small(&mut self, root: &Path, folder: &str, count: usize) {
        (0..count).for_each(|index| {
            self.write(root, &format!("{folder}/{}/{index}", index / 500), index * 7919 % 20_000)
        });
    }

    pub fn remove(&mut self, root: &Path, name: &str) {
        fs::remove_file(root.join(name)).unwrap();
        self.0.remove(name);
    }

    pub fn content(&self, name: &str) -> Vec<u8> {
        pieces(self.0[name].0, self.0[name].1).collect::<Vec<_>>().concat()
    }

    pub fn total(&self) -> usize {
        self.0.values().map(|file| file.1).sum()
    }

    #[track_caller]
    pub fn verify(&self, root: &Path) {
        for (name, &(seed, len)) in &self.0 {
            let mut file =
                File::open(root.join(name)).unwrap_or_else(|error| panic!("opening {name}: {error}"));
            assert_eq!(file.metadata().unwrap().len(), len as u64, "the size of {name}");
            for (index, expected) in pieces(seed, len).enumerate() {
                let mut read = vec![0; expected.len()];
                file.read_exact(&mut read).unwrap_or_else(|error| panic!("reading {name}: {error}"));
                assert!(read == expected, "{name} differs in its megabyte {index}");
            }
        }
    }
}

/// Every regular file below `folder`, sorted.
pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<PathBuf> =
        entries.flat_map(|path| if path.is_file() { vec![path] } else { files_under(&path) }).collect();
    files.sort();
    files
}

/// The oldest first.
pub fn shards_on(disk: &Path) -> Vec<PathBuf> {
    let mut shards = files_under(&disk.join("shards"));
    shards.sort_by(|a, b| a.file_name().cmp(&b.file_name()));
    shards
}

/// The space that the files below `folder` take.
pub fn size_under(folder: &Path) -> u64 {
    files_under(folder)
        .iter()
        .filter_map(|file| file.metadata().ok())
        .map(|metadata| metadata.blocks() * 512)
        .sum()
}

/// The name and checksum of every file below `folder`.
pub fn digest(folder: &Path) -> BTreeMap<PathBuf, u64> {
    let entry = |file: PathBuf| {
        (file.strip_prefix(folder).unwrap().to_owned(), crc_fast::crc64_nvme(&fs::read(&file).unwrap()))
    };
    files_under(folder).into_iter().map(entry).collect()
}

/// Whether the record of events on a disk without encryption has `text`. It follows a commit by up to a second.
pub fn has_recorded(disk: &Path, text: &str) -> bool {
    const FRAME: usize = 17;
    let file = fs::read(disk.join("meta/events")).unwrap();
    let mut json = String::new();
    zstd::Decoder::new(&file[FRAME..]).unwrap().single_frame().read_to_string(&mut json).unwrap();
    json.contains(text)
}

/// Inverts the byte at `offset`, on the medium.
pub fn flip(path: &Path, offset: u64) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
    file.sync_data().unwrap();
}
