//! All that can be seen of a tree through the filesystem, but for access times, to compare with another.

use std::collections::BTreeMap;
use std::ops::Range;

use super::mounted::Mounted;
use crate::fs::{Seek, Stat};
use crate::meta::{Ino, Time};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seen {
    pub stat: Stat,
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    /// Of its bytes, or of its target.
    pub checksum: u32,
    pub data: Vec<Range<u64>>,
}

/// By path, from `/`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Picture(pub BTreeMap<String, Seen>);

fn look(fs: &Mounted, mut stat: Stat) -> Seen {
    let ino = stat.ino;
    let names = fs.xattr_names(ino, || true).unwrap();
    let names = names.split(|&byte| byte == 0).filter(|name| !name.is_empty());
    let xattrs = names.map(|name| (name.to_vec(), fs.xattr(ino, name).unwrap().to_vec())).collect();
    let mut data: Vec<Range<u64>> = Vec::new();
    let mut bytes = Vec::new();
    match stat.attrs.mode & libc::S_IFMT {
        libc::S_IFLNK => bytes = fs.read_link(ino).unwrap(),
        libc::S_IFREG => {
            while let Ok(start) = fs.seek(ino, data.last().map_or(0, |last| last.end), Seek::Data) {
                data.push(start..fs.seek(ino, start, Seek::Hole).unwrap());
            }
            assert_eq!(data.iter().map(|range| range.end - range.start).sum::<u64>(), stat.stored);
            for range in &data {
                bytes.extend(fs.read(ino, range.start, (range.end - range.start) as usize).unwrap());
            }
        }
        _ => {}
    }
    stat.ino = crate::fs::resolve(ino).1;
    stat.attrs.atime = Time::default();
    // Each pool makes its own root.
    if stat.ino == Ino::ROOT {
        stat.born = Time::default();
        stat.generation = 0;
    }
    Seen { stat, xattrs, checksum: crate::base::wire::checksum(&bytes), data }
}

impl Picture {
    /// Nothing may be buffered.
    pub fn of(fs: &Mounted) -> Picture {
        Picture::below(fs, Ino::ROOT)
    }

    pub fn of_snapshot(fs: &Mounted, name: &str) -> Picture {
        Picture::below(fs, fs.snapshot_root(name))
    }

    pub fn below(fs: &Mounted, root: Ino) -> Picture {
        Picture::but_for(fs, root, &[])
    }

    /// Without these names in `root`, and all below them.
    pub fn but_for(fs: &Mounted, root: Ino, unseen: &[&str]) -> Picture {
        let mut seen = BTreeMap::from([("/".to_owned(), look(fs, fs.stat(root).unwrap()))]);
        let mut open = vec![(String::new(), root)];
        while let Some((prefix, directory)) = open.pop() {
            let mut listed = Vec::new();
            fs.list(directory, None, 2, false, |_, name, stat| {
                listed.push((String::from_utf8_lossy(name).into_owned(), *stat));
                true
            })
            .unwrap();
            listed.retain(|(name, _)| directory != root || !unseen.contains(&&**name));
            for (name, stat) in listed {
                assert_eq!(fs.lookup(directory, name.as_bytes()), Ok(stat));
                fs.forget(stat.ino, 1);
                if stat.attrs.mode & libc::S_IFMT == libc::S_IFDIR {
                    assert_eq!(fs.lookup(stat.ino, b"..").unwrap().ino, directory);
                    fs.forget(directory, 1);
                    open.push((format!("{prefix}/{name}"), stat.ino));
                }
                assert!(seen.insert(format!("{prefix}/{name}"), look(fs, stat)).is_none());
            }
        }
        Picture(seen)
    }

    /// As the folder of snapshots shows it.
    pub fn without_privileges(&self) -> Picture {
        let mut picture = self.clone();
        for seen in picture.0.values_mut().filter(|seen| seen.stat.attrs.mode & libc::S_IFMT != libc::S_IFDIR)
        {
            seen.stat.attrs.mode &= !0o6000;
            seen.stat.device = 0;
        }
        picture
    }

    #[track_caller]
    pub fn assert_is(&self, expected: &Picture, what: &str) {
        for path in self.0.keys().chain(expected.0.keys()) {
            assert_eq!(self.0.get(path), expected.0.get(path), "{path} in {what}");
        }
    }
}
