//! What has come of an import.

use std::io::{self, ErrorKind};
use std::path::Path;

use anyhow::Result;
use regenfs::internal::text::{self, count, size};
use rustix::io::Errno;
use serde::Serialize;
use serde_json::json;

use super::Manner;
use crate::output::{Exit, Output};

/// Why a source stays where it is.
pub enum Setback {
    /// Something else has its name.
    Clash(String),
    Left(String),
    NoRoom,
    /// The pool takes nothing more.
    Fatal(anyhow::Error),
}

impl Setback {
    pub fn left(why: &str) -> Setback {
        Setback::Left(why.to_owned())
    }

    pub fn changed() -> Setback {
        Setback::left("it has changed meanwhile")
    }

    pub fn in_use() -> Setback {
        Setback::left("a program has it open for writing")
    }

    pub fn of_source(error: io::Error) -> Setback {
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::UnexpectedEof | ErrorKind::NotADirectory => Setback::changed(),
            _ => Setback::Left(format!("it cannot be read: {error}")),
        }
    }

    /// In writing to the pool.
    pub fn of_pool(error: io::Error) -> Setback {
        match Errno::from_io_error(&error) {
            Some(Errno::NOSPC) => Setback::NoRoom,
            Some(Errno::IO | Errno::ROFS | Errno::NOTCONN | Errno::CONNABORTED) => {
                Setback::Fatal(error.into())
            }
            Some(Errno::EXIST) => Setback::Clash("the pool has got this name meanwhile".to_owned()),
            Some(Errno::XDEV) => Setback::left(
                "it is a hard link to a file in another dataset; a second run gives it a copy of its own, with --move",
            ),
            Some(Errno::PERM) => Setback::left("only root can give a copy its owner and attributes"),
            _ => Setback::Left(format!("it cannot be copied: {error}")),
        }
    }

    /// The folder of the snapshots is read-only.
    pub fn of_folder(error: io::Error) -> Setback {
        match error.kind() {
            ErrorKind::ReadOnlyFilesystem => {
                Setback::Clash("the pool has a read-only folder of this name".to_owned())
            }
            _ => Setback::of_pool(error),
        }
    }

    /// In reading from the pool.
    pub fn of_copy(error: io::Error) -> Setback {
        match Errno::from_io_error(&error) {
            Some(Errno::NOTCONN | Errno::CONNABORTED) => Setback::Fatal(error.into()),
            _ => Setback::Left(format!("its copy cannot be read: {error}")),
        }
    }

    /// For another name of the same file.
    pub fn again(&self) -> Setback {
        match self {
            Setback::Clash(why) => Setback::Clash(why.clone()),
            Setback::Left(why) => Setback::Left(why.clone()),
            Setback::NoRoom => Setback::NoRoom,
            Setback::Fatal(error) => Setback::Left(format!("{error:#}")),
        }
    }
}

#[derive(Serialize)]
struct Entry {
    path: String,
    why: String,
}

pub struct Report {
    manner: Manner,
    /// Names of anything but folders: given in the pool, found there already, and deleted from a source.
    pub copied: usize,
    pub found: usize,
    pub deleted: usize,
    pub folders: usize,
    pub bytes_copied: u64,
    clashes: Vec<Entry>,
    left: Vec<Entry>,
    skipped: Vec<String>,
    files_without_room: usize,
    bytes_without_room: u64,
}

impl Report {
    pub fn new(manner: Manner) -> Report {
        Report {
            manner,
            copied: 0,
            found: 0,
            deleted: 0,
            folders: 0,
            bytes_copied: 0,
            clashes: Vec::new(),
            left: Vec::new(),
            skipped: Vec::new(),
            files_without_room: 0,
            bytes_without_room: 0,
        }
    }

    pub fn leave(&mut self, path: &Path, setback: Setback) {
        let (list, why) = match setback {
            Setback::Clash(why) => (&mut self.clashes, why),
            Setback::Left(why) => (&mut self.left, why),
            Setback::NoRoom => (&mut self.left, "the pool is full".to_owned()),
            Setback::Fatal(error) => (&mut self.left, format!("{error:#}")),
        };
        list.push(Entry { path: text::path(path), why });
    }

    pub fn skip(&mut self, path: &Path) {
        self.skipped.push(text::path(path));
    }

    pub fn no_room(&mut self, files: usize, bytes: u64) {
        self.files_without_room += files;
        self.bytes_without_room += bytes;
    }

    fn shortcoming(&self) -> Option<String> {
        if self.files_without_room > 0 {
            let (files, bytes) = (count(self.files_without_room, "file"), size(self.bytes_without_room));
            return Some(format!(
                "the pool has no room for {files} of {bytes}; add a disk or delete files, and run the command again. \
                 If `regenctl status` shows one disk far fuller than the rest, it is enough to move some of its files to another"
            ));
        }
        let names = self.clashes.len() + self.left.len();
        (names > 0).then(|| {
            format!("{} stayed behind; see to that, and run the command again", count(names, "name"))
        })
    }

    pub fn into_output(self, result: Result<()>) -> Output {
        let mut text = format!(
            "Copied {} of {}, in {}.",
            count(self.copied, "file"),
            size(self.bytes_copied),
            count(self.folders, "folder")
        );
        if self.found > 0 {
            text += &format!(" The pool had {} more already.", self.found);
        }
        if self.manner == Manner::Move {
            text += &format!(" Deleted {} from the sources.", count(self.deleted, "file"));
        }
        text += "\n";
        if !self.skipped.is_empty() {
            text += &format!(
                "Passed over, as lost+found or as what mounting a pool takes: {}\n",
                self.skipped.join(", ")
            );
        }
        for (heading, entries) in [("These names clash", &self.clashes), ("These are left", &self.left)] {
            text.extend(entries.first().map(|_| format!("{heading}:\n")));
            text.extend(entries.iter().map(|entry| format!("  {}: {}\n", entry.path, entry.why)));
        }
        let error = result
            .err()
            .map(|error| format!("{error:#}. Run the command again to go on"))
            .or(self.shortcoming());
        let mut json = json!({
            "files_copied": self.copied, "files_found": self.found, "files_deleted": self.deleted, "folders": self.folders,
            "bytes_copied": self.bytes_copied, "clashes": self.clashes, "left": self.left, "skipped": self.skipped,
            "files_without_room": self.files_without_room, "bytes_without_room": self.bytes_without_room,
        });
        let Some(error) = error else { return Output { text, json, exit: Exit::Done } };
        log::error!("{error}");
        json["error"] = json!(error);
        Output { text, json, exit: Exit::Failed }
    }
}
