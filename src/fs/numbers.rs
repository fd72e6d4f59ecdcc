//! The inode numbers that a mount gives to what is in snapshots.
//!
//! The kernel knows an inode by this number alone, also in a file handle. So it is made of nothing
//! but the snapshot's id and the number in the tree, and must never change.
//!
//! Programs keep such numbers in doubles, which are exact below 2^53. That range is cut into 16
//! classes. Class 0 has the live files, class 1 the ids below 2^10, and each further one the ids
//! that are a bit longer, with a bit less for the inode. What fits no class has the wide form.
//!
//! What is reached through a dataset's own folder of snapshots has that dataset's route in ten
//! further bits at the low end. A double loses those, and still tells the inodes apart.

use crate::meta::Ino;
use crate::meta::datasets::{DatasetId, Route};
use crate::meta::snapshots::{MAX_INO, Moment, SnapshotId};

/// The bits below the class.
const CLASS_SHIFT: u32 = 49;
/// The length of the ids that leave room for every inode.
const SHORT_ID_BITS: u32 = CLASS_SHIFT - MAX_INO.0.ilog2();
/// Marks the wide form: the id, and then the inode in full. Earlier releases gave it to everything,
/// and clients may hold such handles.
const WIDE: u64 = 1 << 63;

const ROUTE_BITS: u32 = 10;
/// The folder that holds the pool's snapshots. No snapshot has the id 0.
#[cfg(any(test, feature = "fuzz"))]
pub const FOLDER: Ino = Ino(1 << CLASS_SHIFT | 1);

/// The first id of a class, and the bits that it leaves for the inode.
fn layout(class: u32) -> (u64, u32) {
    if class == 1 {
        return (0, CLASS_SHIFT - SHORT_ID_BITS);
    }
    // The class tells the leading bit of the id.
    let id_bits = SHORT_ID_BITS + class - 2;
    (1 << id_bits, CLASS_SHIFT - id_bits)
}

pub fn numbered(snapshot: SnapshotId, ino: Ino) -> Ino {
    let id = u64::from(snapshot.0);
    let class = (u64::BITS - id.leading_zeros()).saturating_sub(SHORT_ID_BITS) + 1;
    let (first_id, ino_bits) = layout(class);
    if ino.0 >> ino_bits == 0 {
        Ino(u64::from(class) << CLASS_SHIFT | (id - first_id) << ino_bits | ino.0)
    } else {
        Ino(WIDE | (id * MAX_INO.0) | ino.0)
    }
}

/// The wide form has no room for the route.
pub fn routed(number: Ino, route: Route) -> Ino {
    if route == Route::POOL || number.0 & WIDE != 0 {
        number
    } else {
        Ino(number.0 << ROUTE_BITS | route.number())
    }
}

pub fn route_of(number: Ino) -> Route {
    if (1 << (CLASS_SHIFT + ROUTE_BITS)..WIDE).contains(&number.0) {
        Route::new(number.0)
    } else {
        Route::POOL
    }
}

/// The folder that holds a dataset's snapshots.
pub fn folder_of(dataset: DatasetId) -> Ino {
    numbered(SnapshotId(0), dataset.0)
}

/// The moment that a number of the mount stands for, and the number in the tree.
pub fn resolve(number: Ino) -> (Moment, Ino) {
    let number = if route_of(number) == Route::POOL { number } else { Ino(number.0 >> ROUTE_BITS) };
    let (first_id, ino_bits, packed) = match number.0 >> CLASS_SHIFT {
        class @ 1..16 => {
            let (first_id, ino_bits) = layout(class as u32);
            (first_id, ino_bits, number.0 % (1 << CLASS_SHIFT))
        }
        _ if number.0 & WIDE != 0 => (0, MAX_INO.0.ilog2(), number.0 & !WIDE),
        _ => return (Moment::Shown, number),
    };
    (Moment::At(SnapshotId((first_id + (packed >> ino_bits)) as u32)), Ino(packed % (1 << ino_bits)))
}

/// The dataset whose snapshots an inode holds, if it is such a folder.
pub fn as_folder(number: Ino) -> Option<DatasetId> {
    let (Moment::At(SnapshotId(0)), top) = resolve(number) else { return None };
    Some(DatasetId(top))
}

pub fn is_folder(number: Ino) -> bool {
    as_folder(number).is_some()
}

/// Whether an inode is such a folder, or below it.
pub fn is_in_folder(number: Ino) -> bool {
    resolve(number).0 != Moment::Shown
}

#[test]
fn each_number_leads_back_to_its_snapshot_and_inode_and_is_small_within_the_stated_limit() {
    let edges = |bits: u32| (0..bits).flat_map(|bit| [1u64 << bit, (2 << bit) - 1]);
    for (id, ino) in edges(24).flat_map(|id| edges(39).map(move |ino| (id, ino))) {
        let meant = (Moment::At(SnapshotId(id as u32)), Ino(ino));
        let number = numbered(SnapshotId(id as u32), Ino(ino));
        assert!(resolve(number) == meant && resolve(Ino(1 << 63 | id << 39 | ino)) == meant, "{id} {ino}");
        assert!(number.0 < 1 << 53 || id * ino >= 1 << 49, "{id} {ino}");
        let by_dataset = routed(number, Route::new(511));
        assert!(
            resolve(by_dataset) == meant && (route_of(by_dataset) == Route::new(511) || number.0 >= WIDE)
        );
        assert!(!is_folder(number) && !is_in_folder(Ino(ino)));
    }
    // File handles hold these.
    assert_eq!(numbered(SnapshotId(3), Ino(7)), Ino(0x2_0180_0000_0007));
    assert_eq!(numbered(SnapshotId(0x80_0001), Ino(7)), Ino(0x1e_0000_0400_0007));
}
