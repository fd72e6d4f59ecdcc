//! How values become bytes on a disk: the only user of bincode, and the
//! checksummed frame around labels, journal records and checkpoint parts.
//! docs/format.md gives the bytes.

use bincode::config;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The most that one value may take, and so the most that decoding allocates for a string of bytes.
const VALUE_LIMIT: usize = 16 << 20;

/// Magic, checksum and payload length.
pub const FRAME_HEADER: usize = 16;

pub type Magic = [u8; 8];

#[derive(Debug, thiserror::Error)]
#[error("malformed metadata: {0}")]
pub struct Malformed(pub String);

pub fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Appends `value` to `out`.
pub fn encode(out: &mut Vec<u8>, value: &impl Serialize) {
    bincode::serde::encode_into_std_write(value, out, config::standard())
        .expect("our types encode into a Vec");
}

/// Takes one value from the front of `bytes`.
pub fn decode<T: DeserializeOwned>(bytes: &mut &[u8]) -> Result<T, Malformed> {
    decode_with(bytes, config::standard().with_limit::<VALUE_LIMIT>())
}

/// [`decode`] with no limit but the input. Only for values without text or `Bytes`,
/// for which memory is set aside by their stated length.
pub fn decode_long<T: DeserializeOwned>(bytes: &mut &[u8]) -> Result<T, Malformed> {
    decode_with(bytes, config::standard())
}

fn decode_with<T: DeserializeOwned>(bytes: &mut &[u8], config: impl config::Config) -> Result<T, Malformed> {
    let (value, used) =
        bincode::serde::borrow_decode_from_slice(bytes, config).map_err(|e| Malformed(e.to_string()))?;
    *bytes = &bytes[used..];
    Ok(value)
}

/// Writes the frame of the concatenated `parts` to the front of `out`. The
/// `salt` ties the frame to its place, so that a misdirected copy is invalid.
pub fn frame_into(out: &mut [u8], magic: &Magic, salt: u32, parts: &[&[u8]]) {
    let mut end = FRAME_HEADER;
    for part in parts {
        out[end..][..part.len()].copy_from_slice(part);
        end += part.len();
    }
    write_header(&mut out[..end], magic, salt);
}

/// The same at the end of `out`. Gives the checksum that it stores.
pub fn append_frame(out: &mut Vec<u8>, magic: &Magic, salt: u32, parts: &[&[u8]]) -> u32 {
    let start = out.len();
    out.extend([0; FRAME_HEADER]);
    parts.iter().for_each(|part| out.extend_from_slice(part));
    write_header(&mut out[start..], magic, salt);
    stored_checksum(&out[start..])
}

fn write_header(frame: &mut [u8], magic: &Magic, salt: u32) {
    let len = u32::try_from(frame.len() - FRAME_HEADER).expect("frames are bounded far below 4 GiB");
    frame[..8].copy_from_slice(magic);
    frame[12..16].copy_from_slice(&len.to_le_bytes());
    let sum = checksum(&frame[12..]) ^ salt;
    frame[8..12].copy_from_slice(&sum.to_le_bytes());
}

/// That of a whole frame.
pub fn stored_checksum(frame: &[u8]) -> u32 {
    u32::from_le_bytes([frame[8], frame[9], frame[10], frame[11]])
}

pub fn framed_len(parts: &[&[u8]]) -> usize {
    FRAME_HEADER + parts.iter().map(|part| part.len()).sum::<usize>()
}

/// The length that the frame at the front of `bytes` claims to have, with its header.
pub fn claimed_len(bytes: &[u8], magic: &Magic) -> Option<u64> {
    let len = bytes.strip_prefix(magic)?.get(4..)?.first_chunk()?;
    Some(FRAME_HEADER as u64 + u64::from(u32::from_le_bytes(*len)))
}

/// The payload of the frame at the front of `bytes`, if it is whole.
pub fn unframe<'a>(bytes: &'a [u8], magic: &Magic, salt: u32) -> Option<&'a [u8]> {
    let (sum, rest) = bytes.strip_prefix(magic)?.split_first_chunk()?;
    let len = u32::from_le_bytes(*rest.first_chunk()?) as usize;
    let covered = rest.get(..len.checked_add(4)?)?;
    (checksum(covered) ^ salt == u32::from_le_bytes(*sum)).then(|| &covered[4..])
}
