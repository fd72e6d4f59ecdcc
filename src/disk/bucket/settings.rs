//! The endpoint and keys of a bucket, from the credentials file or the environment.
//!
//! No message from here repeats a value, since any line may hold a key.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::LazyLock;

use crate::base::text;
use crate::disk::Location;

const MAX_FILE: u64 = 1 << 20;
const NAMES: [&str; 6] =
    ["endpoint_url", "region", "allow_http", "access_key_id", "secret_access_key", "session_token"];

/// Absolute, because the daemon leaves its working directory. With it, whether someone named it.
static FILE: LazyLock<(PathBuf, bool)> = LazyLock::new(|| {
    let variable = |name: &str| {
        std::env::var_os(name)
            .filter(|value| !value.is_empty())
            .and_then(|path| std::path::absolute(path).ok())
    };
    let own = variable("XDG_CONFIG_HOME")
        .or(variable("HOME").map(|home| home.join(".config")))
        .filter(|_| !rustix::process::geteuid().is_root());
    variable("REGENFS_CREDENTIALS")
        .map_or((own.unwrap_or("/etc".into()).join("regenfs/credentials"), false), |named| (named, true))
});

#[derive(Clone, PartialEq, Eq)]
pub struct Settings {
    pub endpoint: Option<String>,
    pub region: String,
    pub allow_http: bool,
    pub key_id: String,
    pub secret: String,
    pub token: Option<String>,
}

type Section = BTreeMap<String, String>;

fn read_file() -> Result<Vec<u8>, String> {
    let mut file = match std::fs::File::open(&FILE.0) {
        Err(error) if error.kind() == ErrorKind::NotFound && !FILE.1 => return Ok(Vec::new()),
        file => file.map_err(|error| error.to_string())?,
    };
    let (metadata, mut bytes) = (file.metadata().map_err(|error| error.to_string())?, Vec::new());
    if metadata.mode() & 0o077 != 0 {
        return Err("other users can read or change it; run `chmod 600` on it".to_owned());
    }
    if metadata.len() > MAX_FILE {
        return Err(format!("it is larger than {}", text::size(MAX_FILE)));
    }
    file.by_ref().take(MAX_FILE).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    Ok(bytes)
}

/// UTF-8, or UTF-16 as Windows saves it. Values are ASCII, so only comments can suffer from a wrong guess.
fn decode(bytes: &[u8]) -> String {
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

/// The sections by their locations; `None` is `[default]`.
fn parse(text: &str) -> Result<BTreeMap<Option<Location>, Section>, String> {
    let (mut sections, mut current) = (BTreeMap::<_, Section>::new(), None);
    for (number, line) in (1..).zip(text.lines()) {
        let comment = [" #", "\t#", " ;", "\t;"].iter().filter_map(|mark| line.find(mark)).min();
        let (line, wrong) =
            (line[..comment.unwrap_or(line.len())].trim(), |why: &str| format!("line {number} {why}"));
        if line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        }
        if let Some(title) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).map(str::trim) {
            let location = Location::resolve(title.as_ref()).ok().filter(Location::is_bucket);
            current = if title.eq_ignore_ascii_case("default") {
                None
            } else {
                Some(location.ok_or(wrong("should be [default] or [s3://BUCKET/PREFIX]"))?)
            };
            continue;
        }
        let (name, value) = line.split_once(['=', ':']).ok_or(wrong("should be NAME = VALUE"))?;
        let name = name.trim().to_ascii_lowercase().replace('-', "_");
        let name = NAMES.iter().find(|known| **known == name.trim_start_matches("aws_"));
        let name = name.ok_or(wrong(&format!("names no setting; they are {}", NAMES.join(", "))))?;
        let value = value.trim().trim_matches(['"', '\'']);
        if !value.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(wrong("has a space or a character outside ASCII in its value"));
        }
        if sections.entry(current.clone()).or_default().insert((*name).to_owned(), value.to_owned()).is_some()
        {
            return Err(wrong(&format!("sets {name} a second time in its section")));
        }
    }
    Ok(sections)
}

impl Settings {
    pub fn for_location(location: &Location) -> Result<Settings, String> {
        let sections = read_file()
            .and_then(|bytes| parse(&decode(&bytes)))
            .map_err(|why| format!("{}: {why}", text::path(&FILE.0)))?;
        let variable = |name: &str| {
            Some((
                name.to_owned(),
                std::env::var(format!("AWS_{}", name.to_uppercase())).ok()?.trim().to_owned(),
            ))
        };
        Settings::merge(location, &sections, &NAMES.into_iter().filter_map(variable).collect())
    }

    /// The longest matching section counts first, then the environment, then `[default]`.
    fn merge(
        location: &Location,
        sections: &BTreeMap<Option<Location>, Section>,
        environment: &Section,
    ) -> Result<Settings, String> {
        let matching = sections
            .iter()
            .rev()
            .filter(|(title, _)| title.as_ref().is_some_and(|title| title.contains(location)));
        let layers: Vec<&Section> =
            matching.map(|entry| entry.1).chain([environment]).chain(sections.get(&None)).collect();
        let get = |layer: &Section, name: &str| layer.get(name).filter(|value| !value.is_empty()).cloned();
        let first = |name: &str| layers.iter().find_map(|layer| get(layer, name));
        // Keys belong together, so all come from one place.
        let keys = layers
            .iter()
            .find(|layer| get(layer, "access_key_id").or(get(layer, "secret_access_key")).is_some());
        let Some((key_id, secret)) =
            keys.and_then(|keys| get(keys, "access_key_id").zip(get(keys, "secret_access_key")))
        else {
            return Err(format!(
                "there are no keys for it; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put both in {}",
                text::path(&FILE.0)
            ));
        };
        let allow_http = match first("allow_http").unwrap_or_default().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => true,
            "false" | "no" | "off" | "0" | "" => false,
            _ => return Err("allow_http should be true or false".to_owned()),
        };
        let endpoint = first("endpoint_url").map(|url| url.trim_end_matches('/').to_owned());
        match endpoint.as_deref().map(reqwest::Url::parse) {
            Some(Ok(url)) if !url.username().is_empty() || url.password().is_some() => {
                return Err("its endpoint must not hold keys".to_owned());
            }
            Some(Ok(url)) if url.scheme() == "http" && !allow_http => {
                return Err("its endpoint is not encrypted; use https, or set AWS_ALLOW_HTTP=true".to_owned());
            }
            Some(url) if !url.as_ref().is_ok_and(|url| ["http", "https"].contains(&url.scheme())) => {
                return Err("its endpoint should be a URL such as https://HOST:PORT".to_owned());
            }
            _ => {}
        }
        let (region, token) = (
            first("region").unwrap_or("us-east-1".to_owned()),
            keys.and_then(|keys| get(keys, "session_token")),
        );
        if ![&region, &key_id]
            .into_iter()
            .chain(&token)
            .all(|value| value.bytes().all(|byte| byte.is_ascii_graphic()))
        {
            return Err("its region or keys have a space or a character outside ASCII".to_owned());
        }
        Ok(Settings { endpoint, region, allow_http, key_id, secret, token })
    }

    pub fn redact(&self, message: &str) -> String {
        [&self.secret, &self.key_id]
            .into_iter()
            .chain(&self.token)
            .fold(message.to_owned(), |message, key| message.replace(key, "[key]"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = "# keys\n[default]\naccess_key_id = A\nsecret_access_key = B\n\n[s3://far]\nendpoint_url = https://far:9000/\n\
                          [s3://far/own/]\nAWS_ACCESS_KEY_ID=\"C\"  # rotated\naws_secret_access_key: d/+=\n";

    fn settings(file: &[u8], url: &str) -> Result<(Option<String>, String, String), String> {
        let settings = Settings::merge(
            &Location::resolve(url.as_ref()).unwrap(),
            &parse(&decode(file))?,
            &Section::new(),
        )?;
        Ok((settings.endpoint, settings.key_id, settings.secret))
    }

    #[test]
    fn each_bucket_gets_its_nearest_section_however_the_file_was_saved() {
        let utf16: Vec<u8> = format!("\u{feff}{SAMPLE}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for file in
            [SAMPLE.as_bytes(), format!("\u{feff}{}", SAMPLE.replace('\n', " \r\n")).as_bytes(), &utf16]
        {
            let far = Some("https://far:9000".to_owned());
            assert_eq!(settings(file, "s3://near/a"), Ok((None, "A".into(), "B".into())));
            assert_eq!(settings(file, "s3://far/owner"), Ok((far.clone(), "A".into(), "B".into())));
            assert_eq!(settings(file, "S3://far//own/a/"), Ok((far, "C".into(), "d/+=".into())));
        }
    }

    #[test]
    fn mistakes_are_named_without_repeating_any_value() {
        let keys = "access_key_id=SECRET\nsecret_access_key=SECRET\n";
        for (file, cause) in [
            ("SECRET".to_owned(), "line 1 should be NAME = VALUE"),
            ("\nSECRET=x".to_owned(), "line 2 names no setting"),
            ("[s3://SECRET@b]".to_owned(), "line 1 should be [default]"),
            (format!("{keys}access_key_id=SECRET"), "a second time"),
            (format!("{keys}[s3://b]\naccess_key_id=SECRET"), "there are no keys"),
            (format!("{keys}endpoint_url=http://host"), "not encrypted"),
            (format!("{keys}endpoint_url=https://a:SECRET@host"), "must not hold keys"),
            (format!("{keys}endpoint_url=host:9000"), "should be a URL"),
        ] {
            let message = settings(file.as_bytes(), "s3://b/p").unwrap_err();
            assert!(
                message.contains(cause) && !message.replace("AWS_SECRET", "").contains("SECRET"),
                "{message}"
            );
        }
    }
}
