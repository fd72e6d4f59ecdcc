//! The profiles that the AWS tools keep in `~/.aws/credentials` and `~/.aws/config`.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::LazyLock;

use super::ini::{self, Section};
use super::settings::path_in;
use crate::base::text;
use crate::disk::descriptors::patiently;

/// Settings by which those tools would fetch keys from elsewhere.
const FETCHERS: [&str; 4] = ["role_arn", "sso_session", "sso_start_url", "credential_process"];

static FILES: LazyLock<[Option<PathBuf>; 2]> = LazyLock::new(|| {
    [("AWS_SHARED_CREDENTIALS_FILE", ".aws/credentials"), ("AWS_CONFIG_FILE", ".aws/config")].map(
        |(variable, usual)| {
            let typed =
                std::env::var(variable).ok().and_then(|path| Some(path.strip_prefix("~/")?.to_owned()));
            let at_home = |path: &str| Some(std::env::home_dir()?.join(path));
            typed.and_then(|path| at_home(&path)).or_else(|| path_in(variable)).or_else(|| at_home(usual))
        },
    )
});

#[derive(Default)]
pub struct Profiles {
    credentials: BTreeMap<String, Section>,
    config: BTreeMap<String, Section>,
}

/// Lines that are not understood belong to other programs. A setting that is indented under `s3 =` becomes `s3.NAME`.
fn parse(text: &str) -> BTreeMap<String, Section> {
    let mut sections = BTreeMap::<String, Section>::new();
    let mut title = String::new();
    let mut group: Option<(usize, String)> = None;
    for line in text.lines().filter(|line| !ini::without_comment(line).is_empty()) {
        let indent = line.len() - line.trim_start().len();
        if let Some((name, _)) = line.trim().strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            title = name.replace(['"', '\''], "").split_whitespace().collect::<Vec<_>>().join(" ");
            sections.entry(title.clone()).or_default();
            group = None;
        } else if let Some((name, value)) = line.split_once('=') {
            group.take_if(|group| indent <= group.0);
            let name = name.trim().to_ascii_lowercase();
            // The AWS command line takes a key as it stands, quotes and all.
            let value = if name.starts_with("aws_") { value.trim() } else { ini::without_comment(value) };
            let name = group.as_ref().map_or(name.clone(), |group| format!("{}.{name}", group.1));
            if value.is_empty() && group.is_none() {
                group = Some((indent, name));
            } else {
                sections.entry(title.clone()).or_default().insert(name, value.to_owned());
            }
        }
    }
    sections
}

impl Profiles {
    pub fn read() -> Result<Profiles, String> {
        let [credentials, config] = FILES.each_ref().map(|path| {
            let Some(path) = path else { return Ok(String::new()) };
            let contents = match patiently(|| std::fs::File::open(path)) {
                Ok(file) => ini::read(file),
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) => {
                    Ok(String::new())
                }
                Err(error) => Err(error.to_string()),
            };
            contents.map_err(|why| format!("{}: {why}", text::path(path)))
        });
        Ok(Profiles::of(&credentials?, &config?))
    }

    pub fn of(credentials: &str, config: &str) -> Profiles {
        Profiles { credentials: parse(credentials), config: parse(config) }
    }

    /// A profile's settings under our names, with `fetcher` if its keys would have to be fetched.
    pub fn get(&self, name: &str) -> Option<Section> {
        let configured = self.config.get(&format!("profile {name}")).or(if name == "default" {
            self.config.get(name)
        } else {
            None
        });
        let layers: Vec<&Section> = self.credentials.get(name).into_iter().chain(configured).collect();
        layers.first()?;
        let first = |name: &str| layers.iter().find_map(|layer| layer.get(name));
        let service = first("services")
            .and_then(|name| self.config.get(&format!("services {name}"))?.get("s3.endpoint_url"));
        let fetcher = FETCHERS.into_iter().find(|name| first(name).is_some()).map(str::to_owned);
        // Keys that stand beside a role are only for assuming it.
        let keys = layers
            .iter()
            .find(|layer| layer.contains_key("aws_access_key_id") && first("role_arn").is_none());
        let key = |name: &'static str| (name, keys.and_then(|keys| keys.get(&format!("aws_{name}"))));
        let settings = [
            ("endpoint_url", service.or(first("endpoint_url"))),
            ("region", first("region")),
            ("fetcher", fetcher.as_ref()),
            key("access_key_id"),
            key("secret_access_key"),
            key("session_token"),
        ];
        Some(
            settings
                .into_iter()
                .filter_map(|(name, value)| Some((name.to_owned(), value?.clone())))
                .collect(),
        )
    }
}
