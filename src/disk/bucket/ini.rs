//! What the files with keys have in common: their encoding, their size, and the values in them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;

use crate::base::text;

const MAX_FILE: u64 = 1 << 20;

pub type Section = BTreeMap<String, String>;

pub fn read(file: File) -> Result<String, String> {
    let mut bytes = Vec::new();
    file.take(MAX_FILE + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(format!("it is larger than {}", text::size(MAX_FILE)));
    }
    Ok(decode(&bytes))
}

/// UTF-8, or UTF-16 as Windows saves it.
pub fn decode(bytes: &[u8]) -> String {
    let wide = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect::<Vec<_>>())
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [_, 0, ..] => wide(u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, _, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.replace(['\u{feff}', '\u{1a}'], "").replace("\r\n", "\n").replace('\r', "\n")
}

fn is_comment(text: &str) -> bool {
    text.starts_with(['#', ';'])
}

/// `line` up to a `#` or `;` that begins it or follows a space.
pub fn without_comment(line: &str) -> &str {
    let marks = line.match_indices(['#', ';']).map(|(at, _)| at);
    let comment = marks.into_iter().find(|&at| at == 0 || line[..at].ends_with([' ', '\t']));
    line[..comment.unwrap_or(line.len())].trim()
}

/// What stands after a name and its sign. Between quotes, every character counts.
pub fn value(text: &str) -> &str {
    let text = text.trim();
    if let Some(quote) = text.chars().next().filter(|first| ['"', '\''].contains(first)) {
        let ends_value = |&at: &usize| {
            let rest = &text[at + 1..];
            rest.is_empty() || (rest.starts_with([' ', '\t']) && is_comment(rest.trim_start()))
        };
        if let Some(end) = text.match_indices(quote).skip(1).map(|(at, _)| at).find(ends_value) {
            return &text[1..end];
        }
    }
    // A key may well begin with one of those marks.
    let marks = text.len() - text.trim_start_matches(['#', ';']).len();
    let rest = &text[marks..];
    if rest.starts_with([' ', '\t']) { "" } else { &text[..marks + without_comment(rest).len()] }
}

#[test]
fn a_value_may_hold_any_character() {
    for plain in ["a#b;c", "#a", ";;a", "a=b:c", "a b", "pä$$\\", "\"a", "a'", "'a\"", "'a'b", "%(a)s"] {
        assert_eq!([value(&format!(" {plain} ")), value(&format!("{plain}\t# note"))], [plain, plain]);
    }
    assert_eq!(
        [value("\" a #b \""), value("'\"a\"' ; it's quoted"), value(" # none")],
        [" a #b ", "\"a\"", ""]
    );
}
