//! Recovery keys: how one is written, and how it is found again in whatever a person saved.
//!
//! It has no checksum, so only a slot can tell which stretch of a text is the key.

use std::fmt;

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

/// Crockford's base 32, which has no letters that look like digits.
const ALPHABET: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
/// 200 bits.
const LEN: usize = 40;
const GROUP: usize = 5;
/// Enough for the key of a few pages of notes. Each costs a try of each recovery slot.
const MAX_CANDIDATES: usize = 1024;

/// What is wrong with something that looks like a recovery key. It holds none of its symbols.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// With the only group that has the wrong length, if there is one. Groups count from 1.
    Length {
        symbols: usize,
        group: Option<usize>,
    },
    ForeignSymbol {
        group: usize,
    },
    NoSlot,
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Flaw::Length { symbols, group: Some(group) } => {
                write!(
                    f,
                    "it has {symbols} symbols instead of {LEN}; compare group {group} with the original"
                )
            }
            Flaw::Length { symbols, group: None } => write!(
                f,
                "it has {symbols} symbols instead of {LEN}, in {} groups of {GROUP}; compare it with the original",
                LEN / GROUP
            ),
            Flaw::ForeignSymbol { group } => write!(
                f,
                "group {group} has a U or a letter beyond A to Z, which no such key has; compare it with the original"
            ),
            Flaw::NoSlot => write!(
                f,
                "it has the right form, so it is mistyped, was removed, or is another pool's; compare it with the original"
            ),
        }
    }
}

/// A new key, as it is shown.
pub fn generate() -> Vec<u8> {
    let random = Zeroizing::new(super::random::<LEN>());
    let mut bytes = Vec::with_capacity(2 * LEN);
    for group in random.chunks(GROUP) {
        bytes.extend(group.iter().map(|byte| ALPHABET[usize::from(byte % 32)]).chain([b'-']));
    }
    bytes.pop();
    bytes
}

/// As it may be copied from paper.
fn symbol(written: char) -> Option<u8> {
    match u8::try_from(written).ok()?.to_ascii_uppercase() {
        b'O' => Some(b'0'),
        b'I' | b'L' => Some(b'1'),
        other if ALPHABET.contains(&other) => Some(other),
        _ => None,
    }
}

/// The symbols are ASCII, and so survive in any encoding once the zeros of the wide ones are gone.
fn legible(saved: &[u8]) -> Zeroizing<String> {
    let mut text = Zeroizing::new(String::with_capacity(3 * saved.len()));
    for chunk in saved.utf8_chunks() {
        let mut chars = chunk.valid().nfkc().filter(|&char| char != '\0').peekable();
        while let Some(char) = chars.next() {
            if char != '\\' {
                text.push(char);
                continue;
            }
            // The letters of JSON's escapes are no symbols.
            if chars.next_if(|&escape| "nrtu".contains(escape)) == Some('u') {
                (0..4).for_each(|_| _ = chars.next_if(char::is_ascii_hexdigit));
            }
            text.push(' ');
        }
        if !chunk.invalid().is_empty() {
            text.push(' ');
        }
    }
    text
}

fn words(text: &str, is_part: fn(char) -> bool) -> impl Iterator<Item = &str> + Clone {
    text.split(move |char| !is_part(char)).filter(|word| !word.is_empty())
}

/// The key that the first of `words` spell, if one of them ends where it does and all have a length that `fits`.
fn spelled<'a>(words: impl Iterator<Item = &'a str>, fits: fn(usize) -> bool) -> Option<Zeroizing<Vec<u8>>> {
    let mut key = Zeroizing::new(Vec::with_capacity(LEN));
    for word in words {
        if !fits(word.len()) || key.len() + word.len() > LEN {
            return None;
        }
        for written in word.chars() {
            key.push(symbol(written)?);
        }
        if key.len() == LEN {
            return Some(key);
        }
    }
    None
}

/// Each stretch of `saved` that could be a key. Those that are grouped as a key is come first.
pub fn candidates(saved: &[u8]) -> Vec<Zeroizing<Vec<u8>>> {
    let text = legible(saved);
    let mut found = Vec::new();
    let groupings: [fn(usize) -> bool; 2] = [|len| len % GROUP == 0, |_| true];
    for fits in groupings {
        let mut rest = words(&text, |char| char.is_ascii_alphanumeric());
        while found.len() < MAX_CANDIDATES {
            found.extend(spelled(rest.clone(), fits).filter(|key| !found.contains(key)));
            if rest.next().is_none() {
                break;
            }
        }
    }
    found
}

/// Why `saved` opened nothing, if it was meant to be a recovery key.
pub fn flaw(saved: &[u8]) -> Option<Flaw> {
    let text = legible(saved);
    let fields = text.split(['\n', '\r', ':', '=', ',', '"']);
    // The whole comes first, since a key may have been broken into lines.
    [text.rsplit(':').next()?].into_iter().chain(fields).find_map(flaw_of_field)
}

fn flaw_of_field(field: &str) -> Option<Flaw> {
    let groups = || words(field, char::is_alphanumeric);
    let lengths = || groups().map(|group| group.chars().count());
    let written = || groups().flat_map(str::chars);
    let symbols = written().count();
    // A passphrase is not to be taken for one: its words have no digits in them, or differ in length.
    let is_mixed = |group: &&str| group.contains(char::is_numeric) && group.contains(char::is_alphabetic);
    let is_random = groups().any(|group| is_mixed(&group)) || !written().any(char::is_lowercase);
    let whole_groups = lengths().filter(|&len| len == GROUP).count();
    let is_grouped = whole_groups >= 3 && 2 * whole_groups > groups().count() && symbols < LEN + 2 * GROUP;
    let is_run_together = groups().count() == 1 && symbols.abs_diff(LEN) < GROUP;
    if !is_random || !(is_grouped || is_run_together) {
        return None;
    }
    if symbols != LEN {
        let odd: Vec<usize> =
            (1..).zip(lengths()).filter(|group| group.1 != GROUP).map(|group| group.0).collect();
        let group = match odd[..] {
            [group] if groups().count() == LEN / GROUP => Some(group),
            _ => None,
        };
        return Some(Flaw::Length { symbols, group });
    }
    match written().position(|written| symbol(written).is_none()) {
        Some(at) => Some(Flaw::ForeignSymbol { group: at / GROUP + 1 }),
        None => Some(Flaw::NoSlot),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::{Secret, SlotKind};

    const KEY: &str = "0A1BC-DEF23-GHJ45-KMN67-PQR89-STV01-WXY23-Z4567";

    #[test]
    fn a_recovery_key_is_found_however_it_was_saved() {
        let mut texts = vec![
            KEY.to_lowercase().replace('0', "O").replace('1', "l"),
            format!(
                "Created a pool of 6 disks.\r\n\r\nRecovery key: {KEY}\r\nIt opens the pool as a passphrase does"
            ),
            format!(r#"{{"pool":"0123456789abcdef0123456789abcdef","recovery_key":"{KEY}"}}"#),
            format!(r#""key:\n{}""#, KEY.replace('-', r"\u2013")),
            format!("{}\u{201c}{KEY}\u{201d}\u{a0}", "some notes of mine ".repeat(3000)),
            KEY.chars().flat_map(|char| char::from_u32(u32::from(char) + 0xfee0)).collect(),
        ];
        let dashes =
            ["", " ", "\n", " - ", "\u{2013}", "\u{2011}", "\u{2212}", "\u{a0}", "\u{ad}", "\u{200b}"];
        texts.extend(dashes.map(|dash| KEY.replace('-', dash)));
        let mut files = vec![KEY.bytes().map(|byte| if byte == b'-' { 0x96 } else { byte }).collect()];
        for text in &texts {
            files.push(text.clone().into_bytes());
            files.push(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect());
        }
        let dashed = KEY.replace('-', "\u{2013}");
        files.push(dashed.encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(format!("\u{feff}{dashed}").chars().map(u32::from).flat_map(u32::to_le_bytes).collect());
        for (index, file) in files.iter().enumerate() {
            let forms = Secret::of_file(file).forms_for(SlotKind::Recovery);
            assert!(forms.iter().any(|form| *form.bytes == KEY.replace('-', "").as_bytes()), "file {index}");
        }
    }

    #[test]
    fn a_spoilt_recovery_key_is_told_from_a_passphrase_and_its_flaw_is_named() {
        let length = |symbols, group| Some(Flaw::Length { symbols, group });
        for (saved, expected) in [
            (KEY[..46].to_owned(), length(39, Some(8))),
            (format!("Recovery key: {}\nIt opens the pool", KEY.replace("DEF", "DEEF")), length(41, Some(2))),
            (format!(r#"{{"recovery_key":"{}","slot":2}}"#, &KEY[6..]), length(35, None)),
            (KEY[1..].replace('-', ""), length(39, None)),
            (KEY.replace('V', "U"), Some(Flaw::ForeignSymbol { group: 6 })),
            (KEY.replace('K', "\u{41a}"), Some(Flaw::ForeignSymbol { group: 4 })),
            (KEY.replace('-', "\n"), Some(Flaw::NoSlot)),
            ("horse table apple chair house".to_owned(), None),
            ("sesame".to_owned(), None),
        ] {
            assert_eq!(flaw(saved.as_bytes()), expected, "{saved}");
        }
    }
}
