//! What opens a slot: a passphrase, the bytes of a file, or a recovery key.

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::{Flaw, SlotKind, recovery};

pub struct Secret {
    bytes: Zeroizing<Vec<u8>>,
    kind: SlotKind,
    /// What followed a line that is not UTF-8 in its file.
    ending: Vec<u8>,
}

/// What a slot is tried with.
pub(crate) struct Form {
    pub(super) bytes: Zeroizing<Vec<u8>>,
    /// Whether it has lost some of what was typed, so that other passphrases have this form too.
    pub(super) is_lossy: bool,
}

impl Form {
    fn exact(bytes: Zeroizing<Vec<u8>>) -> Form {
        Form { bytes, is_lossy: false }
    }
}

fn split_ending(bytes: &[u8]) -> (&[u8], &[u8]) {
    bytes.split_at(bytes.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1))
}

fn can_be_typed(line: &[u8]) -> bool {
    line.iter().all(|&byte| !byte.is_ascii_control() || byte == b'\t')
}

/// What earlier versions made of a typed line, and so what their slots have. They dropped tabs, and put
/// U+FFFD for as many bytes as the first of them announced, if those were not UTF-8.
fn mangle(mut line: &[u8]) -> Zeroizing<String> {
    let mut text = Zeroizing::new(String::with_capacity(3 * line.len()));
    while let Some(first) = line.first() {
        let width = match first {
            0xC2..=0xDF => 2,
            0xE0..=0xEF => 3,
            0xF0..=0xF4 => 4,
            _ => 1,
        };
        let (bytes, rest) = line.split_at(line.len().min(width));
        text.extend(str::from_utf8(bytes).unwrap_or("\u{fffd}").chars().filter(|char| !char.is_control()));
        line = rest;
    }
    text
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
        Secret { bytes: Zeroizing::new(bytes), kind, ending: Vec::new() }
    }

    /// Keyboards differ in how they compose an accent, so it is brought into one form.
    fn of_text(text: &str, kind: SlotKind) -> Secret {
        let lines = Zeroizing::new(text.trim_end_matches(['\r', '\n']).replace("\r\n", "\n"));
        Secret::new(lines.nfc().collect::<String>().into_bytes(), kind)
    }

    pub fn typed(text: &str) -> Secret {
        Secret::of_text(text, SlotKind::Passphrase)
    }

    /// A line in the encoding of some terminal. If that is not UTF-8, it counts byte for byte.
    pub fn typed_bytes(line: &[u8]) -> Secret {
        match str::from_utf8(line) {
            Ok(text) => Secret::typed(text),
            Err(_) => Secret::new(split_ending(line).0.to_vec(), SlotKind::Passphrase),
        }
    }

    /// A file of text opens what typing it opens. Any other counts byte for byte.
    pub fn of_file(bytes: &[u8]) -> Secret {
        let (line, ending) = split_ending(bytes);
        match decode(bytes) {
            Some(text) => Secret::of_text(&text, SlotKind::File),
            None if can_be_typed(line) => {
                Secret { ending: ending.to_vec(), ..Secret::new(line.to_vec(), SlotKind::File) }
            }
            None => Secret::new(bytes.to_vec(), SlotKind::File),
        }
    }

    pub fn new_recovery_key() -> Secret {
        Secret::new(recovery::generate(), SlotKind::Recovery)
    }

    /// That of a new recovery key, to be shown once.
    pub fn recovery_text(&self) -> Option<&str> {
        if self.kind == SlotKind::Recovery { str::from_utf8(&self.bytes).ok() } else { None }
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

    /// What is wrong with it, if it opens nothing and looks like a recovery key.
    pub fn flaw(&self) -> Option<Flaw> {
        recovery::flaw(&self.bytes)
    }

    /// What a slot of that kind is tried with. A new slot is made of the first.
    pub(crate) fn forms_for(&self, kind: SlotKind) -> Vec<Form> {
        let mut forms = vec![Form::exact(self.bytes.clone())];
        match kind {
            SlotKind::Recovery => {
                return recovery::candidates(&self.bytes).into_iter().map(Form::exact).collect();
            }
            // Earlier versions counted the ending of a line that is not UTF-8.
            SlotKind::File if str::from_utf8(&self.bytes).is_err() && can_be_typed(&self.bytes) => {
                let mut endings = vec![&b"\n"[..], b"\r\n"];
                if !self.ending.is_empty() && !endings.contains(&&self.ending[..]) {
                    endings.push(&self.ending);
                }
                let with = |ending| Form::exact(Zeroizing::new([&self.bytes[..], ending].concat()));
                forms.extend(endings.into_iter().map(with));
            }
            SlotKind::Passphrase if self.kind == SlotKind::Passphrase => {
                let mangled = Secret::typed(&mangle(&self.bytes));
                if !mangled.is_same(self) {
                    forms.push(Form { bytes: mangled.bytes, is_lossy: true });
                }
            }
            SlotKind::File | SlotKind::Passphrase => {}
        }
        forms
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
    fn a_line_that_is_not_utf8_counts_byte_for_byte_whether_it_is_typed_or_saved() {
        let typed = Secret::typed_bytes(b"\xd3\xc5\xcb");
        assert!(!typed.is_same(&Secret::typed_bytes(b"\xd3\xc5\xcc")));
        for saved in [&b"\xd3\xc5\xcb"[..], b"\xd3\xc5\xcb\n", b"\xd3\xc5\xcb\r\n\r\n"] {
            assert!(Secret::of_file(saved).is_same(&typed) && Secret::typed_bytes(saved).is_same(&typed));
            assert!(Secret::of_file(saved).forms_for(SlotKind::File).iter().any(|form| *form.bytes == saved));
        }
    }

    #[test]
    fn a_passphrase_is_also_tried_as_earlier_versions_mangled_it() {
        let lossy = |line: &[u8]| {
            let forms = Secret::typed_bytes(line).forms_for(SlotKind::Passphrase);
            forms
                .iter()
                .find(|form| form.is_lossy)
                .map(|form| String::from_utf8(form.bytes.to_vec()).unwrap())
        };
        assert_eq!(lossy(b"\xd3\xc5\xcb\xd2\xc5\xd4").unwrap(), "\u{fffd}".repeat(3));
        assert_eq!(lossy(b"caf\xe9 au\tlait\xfc\xe4").unwrap(), "caf\u{fffd}ulait\u{fffd}\u{fffd}");
        assert_eq!(lossy("caf\u{e9}".as_bytes()), None);
    }

    #[test]
    fn a_recovery_key_is_read_as_people_copy_it() {
        let key = Secret::new_recovery_key();
        let sloppy =
            key.recovery_text().unwrap().to_lowercase().replace('-', " ").replace('0', "O").replace('1', "l");
        let read = |secret: &Secret| secret.forms_for(SlotKind::Recovery).pop().map(|form| form.bytes);
        assert!(read(&key).is_some() && read(&Secret::typed(&sloppy)) == read(&key));
        assert!(read(&Secret::typed(&sloppy[1..])).is_none());
    }
}
