//! `regenctl fstab`: a line that waits for every disk's own mount, and requires none.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use regenfs::internal::daemon::{MAX_SOURCE, SOURCE_PREFIX, split_disk_list};
use regenfs::internal::{Done, Layout, Location, Request, Target, mount_table, unescape};
use serde_json::json;

use crate::cli::{self, Pool};
use crate::output::{Exit, Output, UNEXPECTED};
use crate::{key, progress};

const NETWORK_KINDS: [&str; 11] =
    ["nfs", "nfs4", "cifs", "smb3", "sshfs", "ceph", "glusterfs", "davfs", "lustre", "rclone", "s3fs"];

/// A filesystem that is mounted, or has a line in fstab.
struct Filesystem {
    point: Location,
    kind: String,
    /// Those of its line in fstab, if it has one.
    options: Option<Vec<String>>,
    source: Option<Location>,
}

impl Filesystem {
    fn has_option(&self, option: &str) -> bool {
        self.options.iter().flatten().any(|own| own == option)
    }

    fn needs_network(&self) -> bool {
        self.has_option("_netdev") || NETWORK_KINDS.contains(&self.kind.trim_start_matches("fuse."))
    }

    fn warning(&self) -> Option<String> {
        let point = &self.point;
        if self.options.is_none() {
            Some(format!("{point} has no line in fstab; see to it that it is mounted at boot"))
        } else if self.has_option("noauto") || self.has_option("x-systemd.automount") {
            Some(format!(
                "the line of {point} does not mount it at boot, so the pool may start without that disk"
            ))
        } else if !self.has_option("nofail") {
            Some(format!(
                "add nofail to the line of {point}, or the machine will not boot once that disk is dead"
            ))
        } else {
            None
        }
    }
}

fn filesystems() -> Vec<Filesystem> {
    let parse = |line: &[u8]| {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let source = fields.next().filter(|source| !source.starts_with(b"#"))?;
        let point = unescape(fields.next()?);
        let mut texts = fields.map(|field| String::from_utf8_lossy(field).into_owned());
        Some(Filesystem {
            point: Location::from(point.path().components().as_path()),
            source: Some(unescape(source)),
            kind: texts.next().unwrap_or_default(),
            options: Some(texts.next().unwrap_or_default().split(',').map(str::to_owned).collect()),
        })
    };
    let fstab = std::env::var_os("LIBMOUNT_FSTAB").unwrap_or("/etc/fstab".into());
    let fstab = std::fs::read(fstab).unwrap_or_default();
    let mounted = mount_table().into_iter().map(|entry| Filesystem {
        point: entry.point,
        kind: entry.kind,
        options: None,
        source: None,
    });
    mounted.chain(fstab.split(|&byte| byte == b'\n').filter_map(parse)).collect()
}

/// Those that the lines of pools name.
pub fn key_files() -> Vec<PathBuf> {
    let pools = filesystems().into_iter().filter(|filesystem| filesystem.kind == "fuse.regenfs");
    let options = pools.flat_map(|pool| pool.options.unwrap_or_default());
    options
        .filter_map(|option| Some(unescape(option.strip_prefix("key_file=")?.as_bytes()).path().to_owned()))
        .collect()
}

/// The mount point and the disks of each pool that has a line.
pub fn pools() -> Vec<(Location, Vec<Location>)> {
    let of_line = |line: Filesystem| {
        let source = line.source?;
        let list = source.as_bytes().strip_prefix(SOURCE_PREFIX.as_bytes()).unwrap_or(source.as_bytes());
        let disks = split_disk_list(Path::new(std::ffi::OsStr::from_bytes(list)));
        Some((line.point, disks.into_iter().map(Location::from).collect()))
    };
    filesystems().into_iter().filter(|line| line.kind == "fuse.regenfs").filter_map(of_line).collect()
}

/// The filesystem that `path` is on, unless that is the root.
fn holding<'a>(filesystems: &'a [Filesystem], path: &Location) -> Option<&'a Filesystem> {
    let around = filesystems.iter().filter(|filesystem| filesystem.point.contains(path));
    around.max_by_key(|filesystem| bytes(&filesystem.point).len()).filter(|found| found.point.path() != "/")
}

fn bytes(location: &Location) -> &[u8] {
    location.path().as_os_str().as_bytes()
}

/// As a field of fstab.
fn escape(location: &Location) -> String {
    let escape_byte = |byte: u8| format!("\\{byte:03o}");
    let mut field = String::new();
    for chunk in bytes(location).utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() || matches!(character, ' ' | '\\') {
                field.extend(character.to_string().bytes().map(escape_byte));
            } else {
                field.push(character);
            }
        }
        field.extend(chunk.invalid().iter().copied().map(escape_byte));
    }
    field
}

/// The unit that systemd makes for a mount point, as a field of fstab. Unlike the path, it has no comma or quote.
fn unit_name(point: &Location) -> String {
    let spell = |(index, &byte): (usize, &u8)| match byte {
        b'/' => "-".to_owned(),
        b'.' if index > 0 => ".".to_owned(),
        _ if byte.is_ascii_alphanumeric() || b":_".contains(&byte) => char::from(byte).to_string(),
        _ => format!("\\134x{byte:02x}"),
    };
    bytes(point)[1..].iter().enumerate().map(spell).collect::<String>() + ".mount"
}

fn after(point: &Location) -> String {
    let is_plain = bytes(point).iter().all(|byte| byte.is_ascii_alphanumeric() || b"/-_.:+@".contains(byte));
    format!("x-systemd.after={}", if is_plain { point.to_string() } else { unit_name(point) })
}

/// As many of the disks as fit. Any one of them leads to the others.
fn source(layout: &Layout) -> Result<String> {
    let names = layout.disks.iter().map(|(location, link)| link.as_ref().unwrap_or(location));
    let mut length = SOURCE_PREFIX.len();
    let mut named = Vec::new();
    for name in names.filter(|name| !bytes(name).contains(&b',')) {
        length += name.to_string().len() + 1;
        if length <= MAX_SOURCE {
            named.push(escape(name));
        }
    }
    if named.len() <= layout.parity {
        bail!(
            "the line must name more than {} of the disks, and the others' paths have commas or are too long; mount the pool once by symlinks with plainer names",
            layout.parity
        );
    }
    Ok(format!("{SOURCE_PREFIX}{}", named.join(",")))
}

/// Without a key file, the mount waits for as long as somebody takes to type.
fn key_option(key_file: Option<&Path>) -> Result<String> {
    let Some(file) = key_file else { return Ok("x-systemd.mount-timeout=0".to_owned()) };
    let path = cli::location(file)?;
    if !path.path().is_file() || bytes(&path).iter().any(|byte| b",\"".contains(byte)) {
        bail!(
            "{path} cannot be the key file at boot; name a plain file, without commas or quotes in its path"
        );
    }
    Ok(format!("key_file={}", escape(&path)))
}

/// Why the boot could not mount the pool with `file`, or would lay its key open.
fn key_warning(
    pool: &Pool,
    layout: &Layout,
    point: &Location,
    file: &Path,
    filesystems: &[Filesystem],
) -> Result<Option<String>> {
    let path = cli::location(file)?;
    if !layout.encrypted {
        return Ok(Some(format!(
            "the pool is not encrypted, so the line names no key file, and {path} is not used"
        )));
    }
    let holder = holding(filesystems, &path);
    let why = match key::slots_of_file(&key::list(Target::find(&pool.locations()?)?)?, file) {
        Err(error) => format!("{error:#}"),
        Ok(Some(slots)) if slots.is_empty() => format!("the key in {path} does not open the pool"),
        Ok(_) if layout.mountpoint.iter().chain([point]).any(|point| point.contains(&path)) => {
            format!("the key file {path} lies in the pool itself")
        }
        Ok(_) if let Some(holder) = holder => {
            format!(
                "the key file {path} lies on {}, which the boot does not wait for; move it to the root filesystem",
                holder.point
            )
        }
        Ok(_) => return Ok(None),
    };
    Ok(Some(format!("with this line the boot may not mount the pool: {why}")))
}

pub fn run(pool: &Pool, at: Option<&Path>, key_file: Option<&Path>) -> Result<Output> {
    let Done::Layout(mut layout) = progress::ask(&pool.locations()?, &Request::Layout)? else {
        bail!(UNEXPECTED)
    };
    for link in pool.links() {
        let target = cli::location(link.path())?;
        layout.disks.iter_mut().filter(|disk| disk.0 == target).for_each(|disk| disk.1 = Some(link.clone()));
    }
    let point = at.map(cli::location).transpose()?.or(layout.mountpoint.clone());
    let point = point.context("the pool is not mounted, so say where it should be with --at MOUNTPOINT")?;
    let paths = || layout.disks.iter().flat_map(|(location, link)| [location].into_iter().chain(link));
    if let Some(disk) = paths().find(|disk| point.is_url() || disk.contains(&point) || point.contains(disk)) {
        bail!("{point} cannot be the mount point of {disk}; choose a directory outside all disks");
    }

    let filesystems = filesystems();
    let mut seen = BTreeSet::new();
    // The pool's mount requires the filesystem that its own mount point is on in any case.
    let own = holding(&filesystems, &point).filter(|own| own.point != point).map(|own| &own.point);
    let below: Vec<&Filesystem> = paths()
        .filter_map(|path| holding(&filesystems, path))
        .filter(|filesystem| seen.insert(&filesystem.point))
        .collect();
    let is_remote =
        paths().any(Location::is_url) || below.iter().any(|filesystem| filesystem.needs_network());
    let mut options = vec!["allow_other".to_owned(), "nofail".to_owned()];
    options.extend(is_remote.then(|| "_netdev".to_owned()));
    // With `nofail` alone, services would start before the pool is there, and write under its mount point.
    options.push(format!("x-systemd.before={}-fs.target", if is_remote { "remote" } else { "local" }));
    options.extend(below.iter().map(|filesystem| after(&filesystem.point)));
    if layout.encrypted {
        options.push(key_option(key_file)?);
    }
    options.extend(crate::notify::hook().map(|hook| format!("on_event={}", escape(&hook))));
    let holds_disk = |filesystem: &&&Filesystem| {
        Some(&filesystem.point) != own && layout.disks.iter().any(|disk| filesystem.point.contains(&disk.0))
    };
    let mut warnings: Vec<String> =
        below.iter().filter(holds_disk).filter_map(|filesystem| filesystem.warning()).collect();
    if let Some(file) = key_file {
        warnings.extend(key_warning(pool, &layout, &point, file, &filesystems)?);
    }
    warnings.iter().for_each(|warning| log::warn!("{warning}"));

    let line = format!("{} {} fuse.regenfs {} 0 0", source(&layout)?, escape(&point), options.join(","));
    let json = json!({ "line": line, "mountpoint": point.to_string() });
    Ok(Output { text: line + "\n", json, exit: Exit::Done })
}
