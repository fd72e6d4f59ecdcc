//! Listing a directory that changes meanwhile.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::support::*;

/// More than one call of the C library reads.
const FILES: usize = 6000;

/// How often each name came, while `meddle` was called with each.
fn list(folder: &Path, mut meddle: impl FnMut(&str)) -> BTreeMap<String, usize> {
    let mut seen = BTreeMap::new();
    for (count, entry) in fs::read_dir(folder).unwrap().enumerate() {
        assert!(count < 3 * FILES, "the listing does not end");
        let name = entry.unwrap().file_name().into_string().unwrap();
        meddle(&name);
        *seen.entry(name).or_default() += 1;
    }
    seen
}

#[test]
fn a_listing_ends_and_has_each_lasting_name_once() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    let path = |name: &str| pool.mnt.join(name);
    (0..FILES).for_each(|number| fs::write(path(&number.to_string()), "").unwrap());
    let once: BTreeMap<String, usize> = (0..FILES).map(|number| (number.to_string(), 1)).collect();
    let replace = |name: &str| {
        fs::write(path("aside"), "").unwrap();
        fs::rename(path("aside"), path(name)).unwrap();
    };
    let there_and_back = |name: &str| {
        fs::rename(path(name), path("aside")).unwrap();
        fs::rename(path("aside"), path(name)).unwrap();
    };
    assert_eq!(list(&pool.mnt, there_and_back), once);
    assert_eq!(list(&pool.mnt, replace), once);
    let mut rng = fastrand::Rng::with_seed(1);
    assert_eq!(list(&pool.mnt, |_| replace(&rng.usize(..FILES).to_string())), once);

    // It begins in the kernel's cache, which is dropped on the way.
    (0..2).for_each(|_| assert_eq!(list(&pool.mnt, |_| {}), once));
    let mut count = 0;
    let replace_and_evict = |name: &str| {
        replace(name);
        count += 1;
        if count == 500 {
            let top = fs::File::open(&pool.mnt).unwrap();
            rustix::fs::fadvise(top, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        }
    };
    assert_eq!(list(&pool.mnt, replace_and_evict), once);

    // It goes back to before names that were replaced after it had had them.
    let mut entries = rustix::fs::Dir::new(fs::File::open(&pool.mnt).unwrap()).unwrap();
    let mark = entries.nth(1).unwrap().unwrap().offset();
    entries.by_ref().take(50).for_each(|entry| replace(entry.unwrap().file_name().to_str().unwrap()));
    assert_eq!(entries.by_ref().count(), FILES - 50);
    entries.seek(mark).unwrap();
    assert_eq!(entries.count(), FILES);

    // An older listing that ends early must not cut short what the kernel keeps of a newer one.
    let mut older = fs::read_dir(&pool.mnt).unwrap();
    older.next();
    fs::write(path("new"), "").unwrap();
    assert_eq!(list(&pool.mnt, |_| _ = older.next()).len(), FILES + 1);
    drop(older);
    (0..2).for_each(|_| assert_eq!(list(&pool.mnt, |_| {}).len(), FILES + 1));
}

#[test]
fn the_listing_of_a_moved_directory_has_its_new_parent() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    shell(&pool.mnt, "mkdir -p old/moved new");
    let parent = |path: &str| {
        let entries = rustix::fs::Dir::new(fs::File::open(pool.mnt.join(path)).unwrap()).unwrap();
        entries.map(Result::unwrap).find(|entry| entry.file_name() == c"..").unwrap().ino()
    };
    let number = |path: &str| pool.mnt.join(path).metadata().unwrap().ino();
    shell(&pool.mnt, "ls -a old/moved");
    assert_eq!(parent("old/moved"), number("old"));
    shell(&pool.mnt, "mv old/moved new");
    assert_eq!(parent("new/moved"), number("new"));
}
