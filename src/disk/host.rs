//! Finding and preparing the disks of this machine.

use std::fs::{DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self, AtFlags};

use super::descriptors::{self, patiently};
use super::directory::Directory;
use super::host_volume::HostVolume;
use super::network::Network;
use super::{Disk, Location, Locator, SCRATCH_FOLDER, trial};
use crate::base::random;

/// The directories of this machine, and the buckets and other machines that it can reach.
pub struct Host;

impl Locator for Host {
    fn open(&self, location: &Location) -> io::Result<Arc<dyn Disk>> {
        descriptors::admit(location)?;
        if let Some(address) = location.far() {
            return Ok(Arc::new(address?.open()?));
        }
        if location.is_bucket() {
            #[cfg(feature = "s3")]
            return Ok(Arc::new(super::bucket::Bucket::open(location)?));
            #[cfg(not(feature = "s3"))]
            return Err(io::Error::new(
                super::MISCONFIGURED,
                "this regenfs was built without the feature s3",
            ));
        }
        Ok(Arc::new(Directory::new(HostVolume::at(location.path())?, random())))
    }

    fn follow(&self, name: &Location) -> io::Result<Location> {
        if name.is_url() {
            return Ok(name.clone());
        }
        let location = Location::resolve(name.path())?;
        if Network::now().is_on_a_hung_disk(location.path()) {
            return Err(io::Error::new(io::ErrorKind::TimedOut, "it does not answer"));
        }
        Ok(location)
    }

    fn mount_point_of(&self, location: &Location) -> Option<Location> {
        if location.is_url() {
            return None;
        }
        location.path().ancestors().find(|folder| is_mount_point(folder).unwrap_or(false)).map(Location::from)
    }

    fn is_on_blank_filesystem(&self, location: &Location) -> bool {
        if let Some(address) = location.far() {
            return address.is_ok_and(|address| address.is_on_blank_filesystem());
        }
        let is_absent = |folder: &&Path| folder.try_exists().is_ok_and(|exists| !exists);
        let nearest = location.path().ancestors().find(|folder| !is_absent(folder));
        !location.is_bucket() && nearest.is_some_and(|folder| is_blank_filesystem(folder).unwrap_or(false))
    }

    fn is_on_network(&self, location: &Location) -> bool {
        location.far().is_some() || Network::now().holds(location.path())
    }

    fn try_out(&self, location: &Location) -> io::Result<()> {
        if let Some(address) = location.far() {
            return address?.try_out();
        }
        if location.is_bucket() {
            #[cfg(feature = "s3")]
            return super::bucket::Bucket::open(location)?.try_out();
        }
        let nearest = location.path().ancestors().find(|folder| folder.exists()).unwrap_or(location.path());
        fs::access(nearest, fs::Access::WRITE_OK | fs::Access::EXEC_OK)?;
        // What a crash leaves in a disk's scratch folder is cleared away, and does not make the place look taken.
        let folder = if nearest == location.path() {
            SCRATCH_FOLDER.to_owned()
        } else {
            format!(".regenfs-trial-{:x}", random())
        };
        let result = trial::run(&HostVolume::at(nearest)?, &folder);
        _ = std::fs::remove_dir(nearest.join(folder));
        result
    }

    fn prepare(&self, location: &Location) -> io::Result<()> {
        if let Some(address) = location.far() {
            return address?.prepare();
        }
        if location.is_bucket() {
            return Ok(());
        }
        let path = location.path();
        let new: Vec<_> = path.ancestors().take_while(|folder| !folder.exists()).collect();
        DirBuilder::new().recursive(true).mode(0o755).create(path)?;
        new.iter()
            .filter_map(|folder| folder.parent())
            .try_for_each(|parent| patiently(|| File::open(parent))?.sync_all())?;
        // Not ours to change if it belongs to someone else; what is inside is private anyway.
        _ = std::fs::set_permissions(path, Permissions::from_mode(0o700));
        Ok(())
    }
}

fn is_mount_point(folder: &Path) -> io::Result<bool> {
    let root = fs::StatxAttributes::MOUNT_ROOT;
    Ok(match fs::statx(fs::CWD, folder, AtFlags::empty(), fs::StatxFlags::empty()) {
        Ok(stat) if stat.stx_attributes_mask.contains(root) => stat.stx_attributes.contains(root),
        _ => folder == "/" || folder.metadata()?.dev() != folder.join("..").metadata()?.dev(),
    })
}

fn is_blank_filesystem(folder: &Path) -> io::Result<bool> {
    Ok(is_mount_point(folder)?
        && patiently(|| folder.read_dir())?
            .all(|entry| entry.is_ok_and(|entry| entry.file_name() == "lost+found")))
}
