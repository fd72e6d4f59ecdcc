//! A dataset in a pool that keeps running full: making it, its quota, and restores.

use super::FullLife;
use crate::jobs::Setting;
use crate::meta::datasets::DatasetId;
use crate::segment::Compression;
use crate::snapshots::Run;

/// The records of the files that a restore brings back take no more.
const COST_OF_A_FILE: u64 = 2048;

pub(super) fn step(life: &mut FullLife) {
    let dataset = DatasetId(life.top);
    if !life.fs.is_dataset(life.top) {
        return match life.fs.make_dataset("/top", &[]) {
            Ok(_) => life.note("dataset made"),
            Err(error) => life.assert_too_full(&error, 8192),
        };
    }
    let setting = match life.rng.usize(..8) {
        0 => Setting::Quota(Some(life.rng.u64(1..1000) * 4096)),
        1 | 2 => Setting::Quota(None),
        3 => Setting::Compression([Compression::Off, Compression::Zstd(Some(1))][life.rng.usize(..2)]),
        _ => return restore(life),
    };
    life.fs.set(dataset, &[setting]).unwrap();
}

pub(super) fn lift_quota(life: &FullLife) {
    if life.top != crate::meta::Ino::ROOT && life.fs.is_dataset(life.top) {
        life.fs.set(DatasetId(life.top), &[Setting::Quota(None)]).unwrap();
    }
}

/// All of the dataset, or one file if the empty ones are in it too.
fn restore(life: &mut FullLife) {
    let Some((name, old)) = life.rng.choice(&life.snapshots) else { return };
    let (path, files) = match life.rng.choice(old) {
        _ if !life.fs.store.tree().is_within(life.folders[0], life.top) => ("/top".to_owned(), old.clone()),
        Some((file, content)) => (
            format!("/top/{file}"),
            life.files.clone().into_iter().chain([(file.clone(), content.clone())]).collect(),
        ),
        None => return,
    };
    match life.fs.restore(&path, name, None, Run::Real) {
        Ok(restored) => {
            life.snapshots.insert(restored.saved_as.unwrap(), std::mem::replace(&mut life.files, files));
            life.note("restored");
        }
        Err(error) => {
            let quota = life.fs.store.tree().datasets.get(DatasetId(life.top)).unwrap().settings.quota;
            let most: u64 = files.values().map(|content| content.len() as u64 + 512).sum();
            if !error.to_string().contains("its quota") || (quota > Some(most) && life.held.is_empty()) {
                life.assert_too_full(&error, COST_OF_A_FILE * (1 + files.len() + life.files.len()) as u64);
            }
            life.note("restore refused");
        }
    }
}
