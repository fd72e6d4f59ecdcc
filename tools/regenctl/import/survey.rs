//! Finding all that the sources have.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use regenfs::internal::{LABEL_MAGIC, mount_table, text};

use super::node::{Node, OWN_NAMES, Version};
use super::report::{Report, Setback};
use super::tree::{Folder, FolderId, Name, Side, SourceId, TOP, Trees};
use super::vital::Vital;

const MAX_DEPTH: usize = 1000;

/// A file, with all its names.
pub struct Unit {
    pub names: Vec<Name>,
    /// Without its holes.
    pub bytes: u64,
}

/// Whether it is a disk of any pool.
pub fn is_a_disk(folder: &Node) -> bool {
    let is_label = |name: &OsStr| {
        let mut start = [0; LABEL_MAGIC.len()];
        let file =
            folder.child(name).ok().filter(|label| label.facts.is_file()).and_then(|label| label.open().ok());
        file.is_some_and(|mut file| file.read_exact(&mut start).is_ok() && start == *LABEL_MAGIC)
    };
    is_label("label".as_ref()) || is_label("label.copy".as_ref())
}

struct Surveyor<'a> {
    trees: &'a mut Trees,
    report: &'a mut Report,
    vital: &'a Vital,
    mount_points: HashSet<PathBuf>,
    units: Vec<Unit>,
    /// The unit of each file that has several names, and how many. Some filesystems give two files one number.
    linked: HashMap<Version, (usize, u64)>,
}

/// The names in one folder so far, each with its own folder if it is one.
type Seen = BTreeMap<OsString, Option<FolderId>>;

pub fn survey(trees: &mut Trees, vital: &Vital, report: &mut Report) -> Vec<Unit> {
    let mount_points = mount_table().into_iter().map(|mount| mount.point.path().to_owned()).collect();
    let mut surveyor =
        Surveyor { trees, report, vital, mount_points, units: Vec::new(), linked: HashMap::new() };
    let mut waiting = vec![TOP];
    while let Some(folder) = waiting.pop() {
        let mut seen = Seen::new();
        for source in surveyor.trees.folders[folder.0].sources.clone() {
            if let Err(error) = surveyor.list(source, folder, &mut seen) {
                surveyor
                    .report
                    .leave(&surveyor.trees.path(Side::Source(source), folder), Setback::of_source(error));
            }
        }
        waiting.extend(seen.into_values().rev().flatten());
    }
    let is_split = |&&(unit, links): &&(usize, u64)| (surveyor.units[unit].names.len() as u64) < links;
    let split = surveyor.linked.values().filter(is_split).count();
    if split > 0 {
        log::warn!(
            "hard links lead out of the sources from {}; a link that is imported by another command becomes a second copy",
            text::count(split, "file")
        );
    }
    surveyor.units
}

impl Surveyor<'_> {
    fn list(&mut self, source: SourceId, folder: FolderId, seen: &mut Seen) -> io::Result<()> {
        let (parent, path) =
            (self.trees.folder(Side::Source(source), folder)?, self.trees.path(Side::Source(source), folder));
        let mut names = parent.names()?.collect::<io::Result<Vec<_>>>()?;
        names.sort();
        for name in names {
            let path = path.join(&name);
            let found = match () {
                () if self.mount_points.contains(&path) => {
                    Err(Setback::left("another filesystem is mounted here; import it by itself"))
                }
                () if name.as_bytes().starts_with(OWN_NAMES.as_bytes()) => {
                    Err(Setback::left("an import needs this name for itself"))
                }
                () => parent.child(&name).map_err(Setback::of_source),
            };
            let taken = found.and_then(|node| match node.facts.is_dir() {
                true if is_a_disk(&node) || (folder == TOP && name == "lost+found") => {
                    self.report.skip(&path);
                    Ok(())
                }
                // Those of snapper would be copied once each, and would hide the pool's own.
                true if folder == TOP && name == ".snapshots" => {
                    Err(Setback::left("it has snapshots; import any that you want by itself"))
                }
                true => self.take_folder(source, folder, name, seen),
                false if self.vital.has(&path, &node) => {
                    self.report.skip(&path);
                    Ok(())
                }
                false => {
                    let (is_twin, device) = (seen.contains_key(&name), node.facts.dev());
                    self.take_file(
                        Name { source, folder, name: name.as_os_str().into(), is_twin, device },
                        &node,
                    );
                    seen.entry(name).or_default();
                    Ok(())
                }
            });
            taken.unwrap_or_else(|setback| self.report.leave(&path, setback));
        }
        Ok(())
    }

    fn take_folder(
        &mut self,
        source: SourceId,
        parent: FolderId,
        name: OsString,
        seen: &mut Seen,
    ) -> Result<(), Setback> {
        let (folders, depth) = (self.trees.folders.len(), self.trees.folders[parent.0].depth + 1);
        match seen.get(&name) {
            Some(Some(known)) => self.trees.folders[known.0].sources.push(source),
            Some(None) => return Err(Setback::Clash("an earlier source has a file of this name".to_owned())),
            None if depth > MAX_DEPTH => {
                return Err(Setback::Left(format!(
                    "it lies more than {MAX_DEPTH} folders deep; import it by itself"
                )));
            }
            None => {
                seen.insert(name.clone(), Some(FolderId(folders)));
                self.trees.folders.push(Folder { parent, name, depth, sources: vec![source] });
            }
        }
        Ok(())
    }

    fn take_file(&mut self, name: Name, node: &Node) {
        let next = self.units.len();
        let links = node.facts.nlink();
        let index =
            if links > 1 { self.linked.entry(node.version()).or_insert((next, links)).0 } else { next };
        match self.units.get_mut(index) {
            Some(unit) => unit.names.push(name),
            None => self
                .units
                .push(Unit { names: vec![name], bytes: node.facts.len().min(512 * node.facts.blocks()) }),
        }
    }
}
