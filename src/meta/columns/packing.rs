//! The bytes of [`Columns`]. docs/format.md gives them.

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use super::{Columns, MAX_ROWS, RowKind};

const MAX_UNPACKED: usize = 4 << 20;
const LEVEL: i32 = 1;

#[derive(Serialize, Deserialize)]
struct Packed {
    kind: RowKind,
    rows: usize,
    unpacked_len: usize,
    frame: Bytes,
}

/// Small differences of either sign become small numbers.
fn fold(difference: u64) -> u64 {
    difference << 1 ^ ((difference as i64) >> 63) as u64
}

fn unfold(folded: u64) -> u64 {
    folded >> 1 ^ (folded & 1).wrapping_neg()
}

/// Bytes of the same significance lie together, where the compressor finds their runs.
pub(super) fn spread(columns: &Columns) -> Vec<u8> {
    let mut bytes = Vec::new();
    let width = columns.kind.width();
    for (index, first) in columns.numbers.iter().take(width).enumerate() {
        let column = columns.numbers[index..].iter().step_by(width);
        let steps = column.clone().zip(column.skip(1));
        let steps: Vec<u64> = steps.map(|(before, after)| fold(after.wrapping_sub(*before))).collect();
        let planes = 8 - steps.iter().fold(0, |all, step| all | step).leading_zeros() / 8;
        bytes.extend(first.to_le_bytes());
        bytes.push(planes as u8);
        (0..planes).for_each(|plane| bytes.extend(steps.iter().map(|step| (step >> (8 * plane)) as u8)));
    }
    bytes.extend(&columns.text);
    bytes
}

pub(super) fn gather(kind: RowKind, rows: usize, mut bytes: &[u8]) -> Option<Columns> {
    let width = kind.width();
    let mut numbers = vec![0; rows * width];
    let mut steps = vec![0u64; rows.saturating_sub(1)];
    for index in 0..width.min(numbers.len()) {
        let mut value = u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?);
        steps.fill(0);
        for plane in 0..*bytes.split_off_first().filter(|&&planes| planes <= 8)? {
            let digits = bytes.split_off(..steps.len())?;
            steps.iter_mut().zip(digits).for_each(|(step, &digit)| *step |= u64::from(digit) << (8 * plane));
        }
        numbers[index] = value;
        for (row, &step) in numbers.chunks_exact_mut(width).skip(1).zip(&steps) {
            value = value.wrapping_add(unfold(step));
            row[index] = value;
        }
    }
    Some(Columns { kind, numbers, text: bytes.to_vec() })
}

impl Serialize for Columns {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let unpacked = spread(self);
        let frame = zstd::bulk::compress(&unpacked, LEVEL).map_err(ser::Error::custom)?.into();
        Packed { kind: self.kind, rows: self.len(), unpacked_len: unpacked.len(), frame }
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Columns {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Columns, D::Error> {
        let Packed { kind, rows, unpacked_len, frame } = Packed::deserialize(deserializer)?;
        if rows > MAX_ROWS || unpacked_len > MAX_UNPACKED {
            return Err(de::Error::custom("columns are longer than any that are written"));
        }
        let unpacked = zstd::bulk::decompress(&frame, unpacked_len).map_err(de::Error::custom)?;
        gather(kind, rows, &unpacked)
            .filter(|_| unpacked.len() == unpacked_len)
            .ok_or_else(|| de::Error::custom("columns are cut short"))
    }
}
