//! The endpoint and keys of a bucket: from the credentials file, the environment or an AWS profile.
//!
//! No message from here repeats a value, since any line may hold a key.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::LazyLock;

use super::ini::{self, Section};
use super::profiles::Profiles;
use crate::base::text;
use crate::crypto::is_private;
use crate::disk::Location;

const NAMES: [&str; 8] = [
    "endpoint_url",
    "region",
    "allow_http",
    "access_key_id",
    "secret_access_key",
    "session_token",
    "profile",
    "size",
];
/// Of two for one setting, the first counts.
const VARIABLES: [(&str, &str); 10] = [
    ("endpoint_url", "AWS_ENDPOINT_URL_S3"),
    ("endpoint_url", "AWS_ENDPOINT_URL"),
    ("region", "AWS_REGION"),
    ("region", "AWS_DEFAULT_REGION"),
    ("profile", "AWS_PROFILE"),
    ("profile", "AWS_DEFAULT_PROFILE"),
    ("allow_http", "AWS_ALLOW_HTTP"),
    ("access_key_id", "AWS_ACCESS_KEY_ID"),
    ("secret_access_key", "AWS_SECRET_ACCESS_KEY"),
    ("session_token", "AWS_SESSION_TOKEN"),
];
/// A smaller size is more likely to lack its unit.
const MIN_SIZE: u64 = 16 << 20;

/// With it, whether someone named it.
static FILE: LazyLock<(PathBuf, bool)> = LazyLock::new(|| {
    let own = path_in("XDG_CONFIG_HOME")
        .or(path_in("HOME").map(|home| home.join(".config")))
        .filter(|_| !rustix::process::geteuid().is_root());
    path_in("REGENFS_CREDENTIALS")
        .map_or((own.unwrap_or("/etc".into()).join("regenfs/credentials"), false), |named| (named, true))
});

/// Absolute, because the daemon leaves its working directory.
pub fn path_in(variable: &str) -> Option<PathBuf> {
    std::path::absolute(std::env::var_os(variable).filter(|value| !value.is_empty())?).ok()
}

#[derive(Clone, PartialEq, Eq)]
pub struct Keys {
    pub id: String,
    pub secret: String,
    pub token: Option<String>,
}

#[derive(Clone)]
pub struct BucketSettings {
    pub endpoint: Option<String>,
    pub region: String,
    pub keys: Keys,
    /// How much the pool may put there.
    pub size: Option<u64>,
}

/// By their locations; `None` is `[default]`.
type Sections = BTreeMap<Option<Location>, Section>;

fn read_file() -> Result<String, String> {
    let file = match crate::disk::descriptors::patiently(|| std::fs::File::open(&FILE.0)) {
        Err(error) if error.kind() == ErrorKind::NotFound && !FILE.1 => return Ok(String::new()),
        file => file.map_err(|error| error.to_string())?,
    };
    if !is_private(&file).map_err(|error| error.to_string())? {
        return Err("other users can read or change it; run `chmod 600` on it".to_owned());
    }
    ini::read(file)
}

fn parse(text: &str) -> Result<Sections, String> {
    let mut sections = Sections::new();
    let mut current = None;
    for (number, line) in (1..).zip(text.lines()) {
        let wrong = |why: &str| format!("line {number} {why}");
        let bare = ini::without_comment(line);
        if bare.is_empty() {
            continue;
        }
        if let Some(title) = bare.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).map(str::trim) {
            current = if title.eq_ignore_ascii_case("default") {
                None
            } else {
                Some(Location::of_bucket(title).ok_or(wrong("should be [default] or [s3://BUCKET/PREFIX]"))?)
            };
            continue;
        }
        let (name, value) = line.split_once(['=', ':']).ok_or(wrong("should be NAME = VALUE"))?;
        let name = name.trim().to_ascii_lowercase().replace('-', "_");
        let name = NAMES.iter().find(|known| **known == name.trim_start_matches("aws_"));
        let name = name.ok_or(wrong(&format!("names no setting; they are {}", NAMES.join(", "))))?;
        let value = ini::value(value);
        if value.contains(char::REPLACEMENT_CHARACTER) {
            return Err(wrong("is not UTF-8; save the file as that"));
        }
        if sections.entry(current.clone()).or_default().insert((*name).to_owned(), value.to_owned()).is_some()
        {
            return Err(wrong(&format!("sets {name} a second time in its section")));
        }
    }
    Ok(sections)
}

fn environment() -> Section {
    let value = |&(name, variable): &(&str, &str)| {
        let value = std::env::var(variable).ok()?.trim().to_owned();
        (!value.is_empty()).then(|| (name.to_owned(), value))
    };
    VARIABLES.iter().rev().filter_map(value).collect()
}

fn get<'a>(layer: &'a Section, name: &str) -> Option<&'a str> {
    layer.get(name).map(String::as_str).filter(|value| !value.is_empty())
}

/// Keys belong together, so all come from the first place that says anything of them.
fn speaks_of_keys(layer: &Section) -> bool {
    ["access_key_id", "secret_access_key", "fetcher"].iter().any(|name| get(layer, name).is_some())
}

/// The places that settings come from, the one that counts most first. Each is followed by the profile that it names.
fn layers(
    location: &Location,
    sections: &Sections,
    environment: &Section,
    profiles: impl Fn() -> Result<Profiles, String>,
) -> Result<Vec<Section>, String> {
    let is_matching = |title: &Option<Location>| title.as_ref().is_some_and(|title| title.contains(location));
    let matching = sections.iter().rev().filter(|entry| is_matching(entry.0)).map(|entry| entry.1);
    let mut layers: Vec<Section> = Vec::new();
    let mut has_profile = false;
    let mut has_own_keys = false;
    for layer in matching.chain([environment]).chain(sections.get(&None)) {
        let is_own = !std::ptr::eq(layer, environment);
        has_own_keys |= is_own && speaks_of_keys(layer) && !layers.iter().any(speaks_of_keys);
        layers.push(layer.clone());
        // A profile that the shell happens to name is not mixed with keys that were written down for this bucket.
        if let Some(name) = get(layer, "profile")
            && !has_profile
            && (is_own || !has_own_keys)
        {
            let missing = "its AWS profile is in neither ~/.aws/credentials nor ~/.aws/config";
            layers.push(profiles()?.get(name).ok_or(missing)?);
            has_profile = true;
        }
    }
    if !has_profile && !has_own_keys {
        layers.extend(profiles()?.get("default"));
    }
    Ok(layers)
}

fn check_endpoint(endpoint: &str, allow_http: Option<&str>) -> Result<(), &'static str> {
    let allow_http = match allow_http.unwrap_or_default().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => true,
        "false" | "no" | "off" | "0" | "" => false,
        _ => return Err("allow_http should be true or false"),
    };
    match reqwest::Url::parse(endpoint) {
        Ok(url) if !url.username().is_empty() || url.password().is_some() => {
            Err("its endpoint must not hold keys")
        }
        Ok(url) if url.scheme() == "http" && !allow_http => {
            Err("its endpoint is not encrypted; use https, or set AWS_ALLOW_HTTP=true")
        }
        Ok(url) if ["http", "https"].contains(&url.scheme()) && url.query().or(url.fragment()).is_none() => {
            Ok(())
        }
        _ => Err("its endpoint should be a URL such as https://HOST:PORT"),
    }
}

impl Keys {
    fn from(layers: &[Section]) -> Result<Keys, String> {
        let layer = layers.iter().find(|layer| speaks_of_keys(layer));
        let value = |name: &str| get(layer?, name).map(str::to_owned);
        let file = text::path(&FILE.0);
        let keys = match (value("access_key_id"), value("secret_access_key"), value("fetcher")) {
            (Some(id), Some(secret), _) => Keys { id, secret, token: value("session_token") },
            (_, _, Some(fetcher)) => {
                return Err(format!(
                    "its AWS profile gets keys through {fetcher}, which regenfs does not do; `aws configure export-credentials` prints keys for {file}"
                ));
            }
            _ => {
                return Err(format!(
                    "there are no keys for it; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put both in {file}"
                ));
            }
        };
        if keys.token.iter().chain([&keys.id]).any(|header| header.contains(char::is_control)) {
            return Err("its key id or token has a control character, which HTTP cannot carry".to_owned());
        }
        if keys.token.as_ref().is_some_and(|token| !token.is_ascii()) {
            return Err("its session token is not ASCII, as every token is; copy it again".to_owned());
        }
        Ok(keys)
    }

    pub fn redact(&self, message: &str) -> String {
        // A key of a few letters is in every message, and is no secret.
        let keys = [&self.secret, &self.id].into_iter().chain(&self.token).filter(|key| key.len() > 6);
        keys.fold(message.to_owned(), |message, key| message.replace(key, "[key]"))
    }
}

impl BucketSettings {
    pub fn for_location(location: &Location) -> Result<BucketSettings, String> {
        let sections = read_file()
            .and_then(|text| parse(&text))
            .map_err(|why| format!("{}: {why}", text::path(&FILE.0)))?;
        BucketSettings::merge(&layers(location, &sections, &environment(), Profiles::read)?)
    }

    fn merge(layers: &[Section]) -> Result<BucketSettings, String> {
        let first = |name: &str| layers.iter().find_map(|layer| get(layer, name));
        let keys = Keys::from(layers)?;
        let endpoint = first("endpoint_url").map(|url| url.trim_end_matches('/').to_owned());
        endpoint.iter().try_for_each(|endpoint| check_endpoint(endpoint, first("allow_http")))?;
        let region = first("region").unwrap_or("us-east-1").to_owned();
        // Without an endpoint it becomes part of a host's name.
        let fits =
            |c: char| c.is_ascii_alphanumeric() || c == '-' || (endpoint.is_some() && c.is_ascii_graphic());
        if !region.chars().all(fits) {
            return Err("its region should be a name such as eu-west-1".to_owned());
        }
        let size = first("size").map(|size| text::parse_size(size).ok().filter(|&size| size >= MIN_SIZE));
        let size =
            size.map(|size| size.ok_or("its size should be at least 16M, and written like 500G or 1.5 TiB"));
        Ok(BucketSettings { endpoint, region, keys, size: size.transpose()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = "# keys\n[default]\naccess_key_id = A\nsecret_access_key = B\n\n[s3://far]\nendpoint_url = https://far:9000/\n\
                          [s3://far/own/]\nAWS_ACCESS_KEY_ID=\"C\"  # rotated\naws_secret_access_key: d/+=\n";

    fn settings(file: &[u8], url: &str) -> Result<(Option<String>, String, String), String> {
        let location = Location::of_bucket(url).unwrap();
        let layers =
            layers(&location, &parse(&ini::decode(file))?, &Section::new(), || Ok(Profiles::default()))?;
        let settings = BucketSettings::merge(&layers)?;
        Ok((settings.endpoint, settings.keys.id, settings.keys.secret))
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
    fn aws_profiles_count_as_in_the_aws_tools_and_are_not_mixed_with_keys_of_our_own() {
        let credentials = "[default]\naws_access_key_id=D\naws_secret_access_key=d\n\
                           [work]\naws_access_key_id = W\naws_secret_access_key = \"w #;=\n";
        let config = "[default]\nregion=north # home\n[profile work]\nregion = west\nendpoint_url=https://all\nservices=own\n\
                      s3 =\n  region = nested\n[services own]\nsqs =\n  endpoint_url=https://sqs\ns3 =\n  endpoint_url=https://s3\n\
                      [profile sso]\nsso_session=a\n";
        let describe = |file: &str, environment: &str| {
            let environment = parse(environment)?.remove(&None).unwrap_or_default();
            let location = Location::of_bucket("s3://b").unwrap();
            let layers =
                layers(&location, &parse(file)?, &environment, || Ok(Profiles::of(credentials, config)))?;
            let BucketSettings { endpoint, region, keys, .. } = BucketSettings::merge(&layers)?;
            Ok::<_, String>(format!("{} {region} {} {}", endpoint.unwrap_or_default(), keys.id, keys.secret))
        };
        let keys = "access_key_id=K\nsecret_access_key=k\n";
        for (file, environment, expected) in [
            ("", "", " north D d"),
            ("", keys, " north K k"),
            ("", "profile=work", "https://s3 west W \"w #;="),
            ("", &format!("{keys}profile=work\nregion=east"), "https://s3 east K k"),
            (keys, "", " us-east-1 K k"),
            (keys, "profile=work", "https://s3 west W \"w #;="),
            (&format!("[s3://b]\n{keys}"), "profile=work", " us-east-1 K k"),
            ("[s3://b]\nprofile=work", keys, "https://s3 west W \"w #;="),
        ] {
            assert_eq!(describe(file, environment).as_deref(), Ok(expected), "{file:?} {environment:?}");
        }
        assert!(describe(keys, "profile=sso").unwrap_err().contains("through sso_session"));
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
            (format!("{keys}region=SECRET.example/"), "its region should be"),
            (format!("{keys}session_token=SECRET…"), "is not ASCII"),
            (format!("{keys}size=500"), "its size should be"),
            ("profile=SECRET".to_owned(), "its AWS profile is in neither"),
        ] {
            let message = settings(file.as_bytes(), "s3://b/p").unwrap_err();
            assert!(
                message.contains(cause) && !message.replace("AWS_SECRET", "").contains("SECRET"),
                "{message}"
            );
        }
    }
}
