//! Datasets that come and go in the middle of a life. No file and no snapshot changes by that.

use super::Life;
use crate::jobs::{Recompress, Setting};
use crate::meta::datasets::DatasetId;
use crate::segment::Compression;
use crate::simulator::rig::finish;

pub(super) fn change(life: &mut Life) {
    if !life.settled {
        return;
    }
    life.forgive_trades_for_space();
    life.doing = "crash in changing datasets";
    if life.rng.usize(..3) == 0 {
        life.arm();
    }
    let folders = Vec::from_iter(life.model.names().iter().filter(|entry| entry.1.is_directory()));
    let Some((path, dataset)) =
        life.rng.choice(folders).map(|(path, entry)| (path.clone(), DatasetId(entry.ino)))
    else {
        return;
    };
    let setting = [Setting::Compression([Compression::Off, Compression::Zstd(Some(1))][life.rng.usize(..2)])];
    let (what, result) = if !life.fs.is_dataset(dataset.0) {
        ("dataset made", life.fs.make_dataset(&path, &setting).map(drop))
    } else if life.rng.bool() {
        ("dataset dissolved", life.fs.dissolve(dataset).map(drop))
    } else {
        (
            "dataset recompressed",
            life.fs
                .set(dataset, &setting)
                .and_then(|()| finish(&life.fs, Recompress::new(dataset)))
                .map(drop),
        )
    };
    match result {
        Ok(()) => life.note(what),
        Err(error) => {
            let is_troubled = life.is_dead() || life.is_stormy || life.squeezed || !life.all_are_writable();
            assert!(is_troubled || error.to_string().contains("are one file"), "{error}");
        }
    }
}
