//! What opens a slot: a passphrase, the bytes of a file, or a recovery key.

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::SlotKind;

/// Crockford's base 32, which has no letters that look like digits.
const ALPHABET: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
/// 200 bits.
const RECOVERY_LEN: usize = 40;

pub struct Secret {
    bytes: Zeroizing<Vec<u8>>,
    kind: SlotKind,
}

/// The text in a file, as any editor may have saved it.
fn decode(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = rest.as_chunks() else { return None };
        char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok()
    };
    let text = match bytes {
        [0xFF, 0xFE, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => wide(rest, u16::from_be_bytes),
        _ => str::from_utf8(bytes).ok().map(|text| text.trim_start_matches('\u{feff}').to_owned()),
    };
    text.map(Zeroizing::new)
}

impl Secret {
    fn new(bytes: Vec<u8>, kind: SlotKind) -> Secret {
        super::harden();
        Secret { bytes: Zeroizing::new(bytes), kind }
    }

    /// Keyboards differ in how they compose an accent, so it is brought into one form.
    fn of_text(text: &str, kind: SlotKind) -> Secret {
        let lines = Zeroizing::new(text.trim_end_matches(['\r', '\n']).replace("\r\n", "\n"));
        Secret::new(lines.nfc().collect::<String>().into_bytes(), kind)
    }

    pub fn typed(text: &str) -> Secret {
        Secret::of_text(text, SlotKind::Passphrase)
    }

    /// A file of text opens what typing it opens. Any other counts byte for byte.
    pub fn of_file(bytes: &[u8]) -> Secret {
        match decode(bytes) {
            Some(text) => Secret::of_text(&text, SlotKind::File),
            None => Secret::new(bytes.to_vec(), SlotKind::File),
        }
    }

    pub fn new_recovery_key() -> Secret {
        let random = Zeroizing::new(super::random::<RECOVERY_LEN>());
        let mut bytes = Vec::with_capacity(2 * RECOVERY_LEN);
        for group in random.chunks(5) {
            bytes.extend(group.iter().map(|byte| ALPHABET[usize::from(byte % 32)]).chain([b'-']));
        }
        bytes.pop();
        Secret::new(bytes, SlotKind::Recovery)
    }

    /// That of a new recovery key, to be shown once.
    pub fn recovery_text(&self) -> Option<&str> {
        str::from_utf8(&self.bytes).ok().filter(|_| self.kind == SlotKind::Recovery)
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn is_same(&self, other: &Secret) -> bool {
        self.bytes == other.bytes
    }

    pub(super) fn kind(&self) -> SlotKind {
        self.kind
    }

    /// What a slot of that kind is tried with. A recovery key is read as it may be copied from paper.
    pub(super) fn bytes_for(&self, kind: SlotKind) -> Option<Zeroizing<Vec<u8>>> {
        if kind != SlotKind::Recovery {
            return Some(self.bytes.clone());
        }
        let symbols = self.bytes.iter().filter(|byte| !byte.is_ascii_whitespace() && **byte != b'-');
        let read = symbols.map(|byte| match byte.to_ascii_uppercase() {
            b'O' => b'0',
            b'I' | b'L' => b'1',
            other => other,
        });
        Some(Zeroizing::new(read.collect::<Vec<u8>>())).filter(|read| read.len() == RECOVERY_LEN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_opens_what_typing_it_opens_however_it_was_saved() {
        let typed = Secret::typed(" caf\u{e9} au lait ");
        let wide =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
        for text in [" caf\u{e9} au lait ", " cafe\u{301} au lait \n", " caf\u{e9} au lait \r\n\r\n"] {
            let marked = format!("\u{feff}{text}");
            for file in [
                text.into(),
                wide(&marked, u16::to_le_bytes),
                wide(&marked, u16::to_be_bytes),
                marked.into_bytes(),
            ] {
                assert!(Secret::of_file(&file).is_same(&typed), "{file:?}");
            }
        }
        assert!(!Secret::of_file("caf\u{e9} au lait".as_bytes()).is_same(&typed));
        assert_eq!(*Secret::of_file(b"\xff\x00\r\n").bytes, b"\xff\x00\r\n");
    }

    #[test]
    fn a_recovery_key_is_read_as_people_copy_it() {
        let key = Secret::new_recovery_key();
        let sloppy =
            key.recovery_text().unwrap().to_lowercase().replace('-', " ").replace('0', "O").replace('1', "l");
        let read = |secret: &Secret| secret.bytes_for(SlotKind::Recovery);
        assert!(read(&key).is_some() && read(&Secret::typed(&sloppy)) == read(&key));
        assert!(read(&Secret::typed(&sloppy[1..])).is_none());
    }
}
