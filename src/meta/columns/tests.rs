use bytes::Bytes;
use fastrand::Rng;

use super::packing::{gather, spread};
use super::{Columns, MAX_ROWS, RowKind};
use crate::base::wire;
use crate::meta::Op;

const KINDS: [RowKind; 4] = [RowKind::Inodes, RowKind::Xattrs, RowKind::Extents, RowKind::Entries];

#[test]
fn any_numbers_come_back_and_no_shorter_form_is_taken_for_them() {
    let mut rng = Rng::with_seed(1);
    for rows in [0, 1, 2, 3, 100, MAX_ROWS] {
        for kind in KINDS {
            let shifts: Vec<u32> = (0..kind.width()).map(|_| rng.u32(..70)).collect();
            let number =
                |index: usize| rng.u64(..).unbounded_shr(shifts[index % kind.width()]).wrapping_sub(1);
            let numbers = (0..rows * kind.width()).map(number).collect();
            let columns = Columns { kind, numbers, text: Vec::new() };
            let unpacked = spread(&columns);
            assert!(rows == 0 || gather(kind, rows, &unpacked[..unpacked.len() - 1]).is_none());
            let (columns, mut bytes) = (Columns { text: b"text".to_vec(), ..columns }, Vec::new());
            wire::encode(&mut bytes, &columns);
            assert_eq!(wire::decode::<Columns>(&mut &bytes[..]).unwrap(), columns);
        }
    }
}

#[test]
fn columns_that_claim_too_much_are_refused_before_memory_is_taken_for_them() {
    let frame = |len: usize| Bytes::from(zstd::bulk::compress(&vec![0; len], 1).unwrap());
    let decodes = |rows: usize, claimed: usize, len: usize| {
        let mut bytes = Vec::new();
        wire::encode(&mut bytes, &(25u8, RowKind::Xattrs, rows, claimed, frame(len)));
        Op::check_all(&bytes).is_ok()
    };
    assert!(decodes(MAX_ROWS, 27, 27));
    assert!(!decodes(usize::MAX, 27, 27) && !decodes(1, usize::MAX, 27));
    assert!(!decodes(1, 27, 1 << 20) && !decodes(1, 28, 27));
}
