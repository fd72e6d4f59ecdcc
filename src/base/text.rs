//! Sizes, durations and file names as people type and read them.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Reads `50M`, `50MB`, `50 MiB` or `1.5g`. Units are powers of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let lower = lower.trim_end_matches("/s");
    let (number, unit) =
        lower.split_at(lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len()));
    let unit = unit.trim_start();
    let prefix =
        unit.strip_suffix("ib").filter(|p| !p.is_empty()).or(unit.strip_suffix(['b', 'i'])).unwrap_or(unit);
    let power = ["", "k", "m", "g", "t", "p"].iter().position(|known| *known == prefix);
    let bytes =
        power.zip(number.parse::<f64>().ok()).map(|(power, number)| number * 1024f64.powi(power as i32));
    match bytes {
        Some(bytes) if (1.0..u64::MAX as f64).contains(&bytes) => Ok(bytes as u64),
        _ => Err(format!("{text:?} is not a size above zero; write it like 50M, 50 MiB or 1.5g")),
    }
}

pub fn size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10) as usize;
    match power {
        0 => format!("{bytes} B"),
        _ => format!(
            "{:.1} {}iB",
            bytes as f64 / (1u64 << (10 * power)) as f64,
            char::from(b"KMGTPE"[power - 1])
        ),
    }
}

/// `1 disk`, `2 disks`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A name as plain text: backslashes are doubled, and invalid UTF-8, control
/// characters and direction overrides become `\xNN`, byte by byte.
pub fn plain(name: &[u8]) -> String {
    let mut text = String::new();
    let escape =
        |text: &mut String, bytes: &[u8]| bytes.iter().for_each(|byte| _ = write!(text, "\\x{byte:02x}"));
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' => text.push_str("\\\\"),
                '\0'..='\x1f' | '\x7f'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                    escape(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes());
                }
                _ => text.push(c),
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

pub fn path(path: &Path) -> String {
    plain(path.as_os_str().as_bytes())
}

/// `word`, quoted if a shell would not take it as it is.
pub fn shell_word(word: &str) -> String {
    let harmless = |c: char| c.is_alphanumeric() || "/._-+:@".contains(c);
    if word.chars().all(harmless) { word.to_owned() } else { format!("'{}'", word.replace('\'', "'\\''")) }
}

/// Displays an enum's variants by their names in lower case, which is how JSON has them too.
macro_rules! display_in_lowercase {
    ($($name:ty),+) => {$(
        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.pad(&format!("{self:?}").to_lowercase())
            }
        }
    )+};
}
pub(crate) use display_in_lowercase;

const SPANS: [(&str, u32); 4] = [("d", 86_400), ("h", 3600), ("m", 60), ("s", 1)];

/// The seconds in a time such as `90m` or `1h30m`, from a second to a year.
pub fn parse_span(typed: &str) -> Result<u32, String> {
    let span = typed.trim().parse::<jiff::Span>().ok();
    let relative = jiff::SpanRelativeTo::days_are_24_hours();
    match span.and_then(|span| span.to_duration(relative).ok()).map(|duration| duration.as_secs()) {
        Some(seconds @ 1..=31_622_400) => Ok(seconds as u32),
        _ => Err("a time has a unit, as in 90s, 30m, 6h or 2d, and is from a second to a year".to_owned()),
    }
}

/// A guess at a time, which is no more exact than it looks.
pub fn roughly(seconds: u64) -> String {
    match seconds {
        0..90 => "a minute or less".to_owned(),
        90..5400 => format!("about {} minutes", (seconds + 30) / 60),
        5400..172_800 => format!("about {} hours", (seconds + 1800) / 3600),
        _ => format!("about {} days", seconds.saturating_add(43_200) / 86_400),
    }
}

/// In RFC 3339.
pub fn date(unix: i64) -> String {
    jiff::Timestamp::from_second(unix).unwrap_or_default().to_string()
}

/// In the largest unit that divides it.
pub fn span(seconds: u32) -> String {
    let (unit, len) = SPANS.into_iter().find(|unit| seconds.is_multiple_of(unit.1)).unwrap_or(SPANS[3]);
    format!("{}{unit}", seconds / len)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for text in ["50M", "50MB", "50 MiB", " 50mi ", "50MB/s", "51200k", "52428800", "52428800 B"] {
            assert_eq!(parse_size(text), Ok(50 << 20), "{text}");
        }
        assert_eq!(parse_size("1.5g"), Ok(3 << 29));
        for text in ["", "M", "0", "-5M", "1,5g", "5X", "1.2.3", "1e9", "99999999P", "5ib"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn names_become_plain_text_without_ambiguity() {
        assert_eq!(plain("naïve\n\x1b[2J\\x0a\u{202e}".as_bytes()), r"naïve\x0a\x1b[2J\\x0a\xe2\x80\xae");
        assert_eq!(plain(b"a\xffb"), r"a\xffb");
    }
}
