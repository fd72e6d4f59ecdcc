//! Trying on a filesystem all that a disk does there, before a pool comes to depend on it.

use std::io::{self, ErrorKind};

use super::volume::Volume;
use super::{Access, LOG_ALIGNMENT};
use crate::base::buffer::Buffer;
use crate::base::random;

/// Works in `folder`, which it makes if need be, and removes its files again.
pub fn run(volume: &impl Volume, folder: &str) -> io::Result<()> {
    let names = [(); 2].map(|()| format!("{folder}/{}", random()));
    let result = try_all(volume, folder, &names);
    names.iter().for_each(|name| _ = volume.unlink(name));
    result
}

/// Names the `ability` that a failure shows to be lacking, unless it only shows a lack of room or rights.
fn needs<T>(ability: &str, result: io::Result<T>) -> io::Result<T> {
    result.map_err(|error| match error.raw_os_error() {
        Some(libc::ENOSPC | libc::EDQUOT | libc::EROFS | libc::EACCES) => error,
        _ => io::Error::new(ErrorKind::Unsupported, format!("its filesystem cannot {ability} ({error})")),
    })
}

fn holds(condition: bool) -> io::Result<()> {
    if condition { Ok(()) } else { Err(io::Error::other("it gave no error, but a wrong result")) }
}

fn try_all(volume: &impl Volume, folder: &str, [old, new]: &[String; 2]) -> io::Result<()> {
    let unit = |byte: u8| {
        let mut unit = Buffer::new(LOG_ALIGNMENT);
        unit.fill(byte);
        unit
    };
    match volume.make_folder(folder) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
        made => needs("make a folder", made)?,
    }
    needs("make a file", volume.create(old).and_then(|mut file| file.write_at(0, &unit(0))))?;
    let mut file = needs("make a file", volume.create(new))?;
    needs("write a file", file.write_at(0, &unit(1)))?;
    needs("sync a file", file.sync())?;
    let second = LOG_ALIGNMENT as u64;
    needs("add to a file that was synced", file.write_at(second, &unit(0)).and_then(|()| file.sync()))?;
    needs("write over a part of a file", file.write_at(second, &unit(2)).and_then(|()| file.sync()))?;
    drop(file);
    needs("rename a file over another", volume.rename(new, old))?;
    needs("sync a folder", volume.sync_folder(folder))?;
    for access in [Access::Cached, Access::Direct] {
        let read = volume.read(old, second - 1..second + 1, access);
        needs("read a part of a file", read.and_then(|bytes| holds(bytes[..] == [1, 2])))?;
    }
    let is_listed = |path: &String| {
        volume.list(folder).map(|names| names.iter().any(|name| format!("{folder}/{name}") == *path))
    };
    needs("list a folder", is_listed(old).and_then(|listed| holds(listed && !is_listed(new)?)))?;
    needs("delete a file", volume.unlink(old).and_then(|()| holds(!is_listed(old)?)))?;
    needs("tell its free space", volume.space().and_then(|space| holds(space.total > 0)))
}
