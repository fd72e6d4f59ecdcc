//! Restores, against the pictures of the snapshot and of the files before.

use std::collections::BTreeSet;

use super::Household;
use super::scene::{Scene, join, parent, relative, upwards};
use crate::meta::datasets::DatasetId;
use crate::meta::{Ino, Time};
use crate::simulator::picture::{Picture, Seen};
use crate::simulator::trace;
use crate::snapshots::Run;

/// Without what a copy has of its own, and what follows from names.
fn essence(seen: &Seen) -> Seen {
    let mut seen = seen.clone();
    (seen.stat.ino, seen.stat.generation, seen.stat.links, seen.stat.attrs.ctime) =
        (Ino(0), 0, 0, Time::default());
    if seen.stat.is_directory() {
        (seen.stat.attrs.mtime, seen.stat.born) = Default::default();
    }
    seen
}

impl Household {
    pub(super) fn restore(&mut self) {
        let before = self.scene();
        let path = if self.rng.bool() {
            self.some_place()
        } else {
            self.rng.choice(self.names.keys()).unwrap().clone()
        };
        let dataset = self.datasets_above(&path)[0];
        let Some(snapshot) =
            self.rng.choice(self.fs.store.tree().snapshots_of(DatasetId(dataset)).all()).cloned()
        else {
            return;
        };
        let to = if self.rng.usize(..4) == 0 { Some(self.some_place()) } else { None };
        trace(format_args!("restoring {path} of {} to {to:?}", snapshot.name));
        let source = relative(&path, self.path_of(dataset)).unwrap();
        let old = Picture::below(&self.fs, crate::fs::numbered(snapshot.id, dataset)).0;
        let old: Vec<(&str, &Seen)> =
            old.iter().filter_map(|(path, seen)| Some((relative(path, source)?, seen))).collect();
        let place = to.as_deref().unwrap_or(&path);
        // Folders that were there when it was taken and that it left out, and datasets that it does not have in that place.
        let is_foreign = |ino: Ino| {
            let is_left_out =
                ino < snapshot.next_ino && self.fs.store.tree().as_of(&snapshot).dataset_of(ino).is_none();
            (before.tops.contains(&ino) || is_left_out) && old.iter().all(|entry| entry.1.stat.ino != ino)
        };
        let inside = before
            .picture
            .0
            .iter()
            .filter(|entry| relative(entry.0, place).is_some_and(|below| below != "/"));
        let foreign: BTreeSet<Ino> = inside
            .filter(|entry| entry.1.stat.is_directory())
            .map(|entry| entry.1.stat.ino)
            .filter(|&ino| is_foreign(ino))
            .collect();

        let planned = self.fs.restore(&path, &snapshot.name, to.as_deref(), Run::Dry);
        self.scene().picture.assert_is(&before.picture, "the pool after a dry run");
        let result = self.fs.restore(&path, &snapshot.name, to.as_deref(), Run::Real);
        assert_eq!(planned.is_ok(), result.is_ok());
        if let Err(error) = result {
            let is_due = match error.to_string() {
                why if why.contains("has no /") => old.is_empty(),
                why if why.contains("exists") => to.is_some() && before.picture.0.contains_key(place),
                why if why.contains("its quota") => {
                    self.datasets.values().any(|settings| settings.quota.is_some())
                }
                why => why.contains("in its way") && !foreign.is_empty(),
            };
            assert!(is_due, "{error}");
            self.note("restore refused");
            return self.scene().picture.assert_is(&before.picture, "the pool after a refusal");
        }
        self.expect_new_snapshots(&before);
        let after = self.scene();
        for (below, was) in &old {
            assert_eq!(
                after.picture.0.get(&join(place, below)).map(essence),
                Some(essence(was)),
                "{below} in {place}"
            );
        }
        assert_rest_is_untouched(
            &before,
            &after,
            place,
            |path| old.iter().any(|entry| Some(entry.0) == relative(path, place)),
            &foreign,
        );
        let changes = planned.unwrap().changes.unwrap();
        assert!(changes.iter().all(|change| relative(&change.path, place).is_some()), "{changes:?}");
        let essences = |scene: &Scene| {
            Vec::from_iter(scene.picture.0.iter().map(|(path, seen)| (path.clone(), essence(seen))))
        };
        assert!(
            !changes.is_empty() || essences(&before) == essences(&after),
            "the dry run has missed a change"
        );
        for (ino, dataset) in
            before.picture.0.iter().map(|(path, seen)| (seen.stat.ino, before.dataset_at(path)))
        {
            assert!(
                after.path_of(ino).is_none_or(|path| after.dataset_at(path) == dataset),
                "{ino:?} is in another dataset"
            );
        }
        self.adopt(&after);
        self.note(if to.is_some() {
            "copied"
        } else if foreign.is_empty() {
            "restored"
        } else {
            "restored around a dataset"
        });
    }
}

/// Besides what `is_restored`, `place` may have only the `foreign` folders, as they were, and the folders above those.
fn assert_rest_is_untouched(
    before: &Scene,
    after: &Scene,
    place: &str,
    is_restored: impl Fn(&str) -> bool,
    foreign: &BTreeSet<Ino>,
) {
    for (path, was) in before.picture.0.iter().filter(|entry| relative(entry.0, place).is_none()) {
        let is = &after.picture.0[path];
        let may_be_touched = path == parent(place) || was.stat.links > 1 || is.stat.links > 1;
        assert!(
            was == is || (may_be_touched && essence(was) == essence(is) && was.stat.ino == is.stat.ino),
            "{path}: {was:?} is {is:?}"
        );
    }
    let kept: Vec<&str> = foreign.iter().map(|&ino| after.path_of(ino).expect("a dataset is gone")).collect();
    for &ino in foreign {
        let own = |scene: &Scene| scene.reach(ino, &[scene.dataset_at(scene.path_of(ino).unwrap())].into());
        own(after).assert_is(&own(before), "a dataset that is left alone");
    }
    for path in after.picture.0.keys().filter(|path| !is_restored(path)) {
        let is_due = match relative(path, place) {
            None => before.picture.0.contains_key(path),
            Some(_) => kept
                .iter()
                .any(|kept| relative(path, kept).is_some() || upwards(kept).any(|above| above == path)),
        };
        assert!(is_due, "{path} should not be there");
    }
}
