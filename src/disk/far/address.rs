//! Other machines, and folders on them, as people write those. Nothing here is ever read by a shell unquoted.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::base::text;

pub const SCHEME: &str = "ssh://";
const MAX_HOST: usize = 255;
pub const MAX_PATH: usize = 4095;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Login {
    /// With any user, and without brackets.
    pub login: String,
    pub port: Option<u16>,
}

/// The first colon that is not in brackets, unless a slash comes first.
pub fn colon_in(typed: &[u8]) -> Option<usize> {
    let mut is_bracketed = false;
    for (at, &byte) in typed.iter().enumerate() {
        match byte {
            b'[' | b']' => is_bracketed = byte == b'[',
            b':' if !is_bracketed => return Some(at),
            b'/' => break,
            _ => {}
        }
    }
    None
}

impl Login {
    pub fn parse(typed: &[u8], port: Option<u16>) -> Result<Login, &'static str> {
        let login = String::from_utf8_lossy(typed).replace(['[', ']'], "");
        let name = login.rsplit('@').next().unwrap_or_default();
        let is_plain = login.chars().all(|c| c.is_alphanumeric() || "@.:_-%+".contains(c));
        if name.is_empty()
            || name.starts_with('-')
            || login.starts_with(['-', '@'])
            || !is_plain
            || name.len() > MAX_HOST
        {
            return Err("that is no name of a host; begin a local path with ./ if it has a colon");
        }
        Ok(Login { login, port })
    }

    /// Parses what follows `ssh://`, and gives the path too. One from the home folder begins with `~`.
    pub fn of_url(rest: &[u8]) -> Result<(Login, &[u8]), &'static str> {
        let (authority, path) =
            rest.split_at(rest.iter().position(|&byte| byte == b'/').unwrap_or(rest.len()));
        let path = if path.starts_with(b"/~") { &path[1..] } else { path };
        let Some(at) = colon_in(authority) else { return Ok((Login::parse(authority, None)?, path)) };
        let port = match &authority[at + 1..] {
            b"" => None,
            digits => Some(String::from_utf8_lossy(digits).parse().ok().filter(|&port| port > 0).ok_or(
                "a port is a number from 1 to 65535, an IPv6 address goes in brackets, and a password does not go here",
            )?),
        };
        Ok((Login::parse(&authority[..at], port)?, path))
    }

    /// Without the user.
    pub fn host(&self) -> String {
        self.login.rsplit('@').next().unwrap_or_default().to_lowercase()
    }

    /// What follows `ssh` and its options.
    pub fn arguments(&self) -> Vec<String> {
        let port = self.port.into_iter().flat_map(|port| ["-p".to_owned(), port.to_string()]);
        port.chain([self.login.clone()]).collect()
    }
}

/// `ssh://[USER@]HOST[:PORT]/PATH`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FarAddress {
    pub login: Login,
    /// It begins with `/` or `~/`, and has no empty part, `.` or `..`.
    pub path: Vec<u8>,
}

impl FarAddress {
    /// `None` if it has another scheme, or none.
    pub fn parse(url: &[u8]) -> Option<Result<FarAddress, &'static str>> {
        let (scheme, rest) = url.split_at_checked(SCHEME.len())?;
        scheme.eq_ignore_ascii_case(SCHEME.as_bytes()).then(|| FarAddress::after_scheme(rest))
    }

    fn after_scheme(rest: &[u8]) -> Result<FarAddress, &'static str> {
        let (login, path) = Login::of_url(rest)?;
        let parts: Vec<&[u8]> =
            path.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b".")).collect();
        match parts[..] {
            [] | [b"~"] => Err("it names no folder"),
            _ if parts.contains(&&b".."[..]) => Err("its path has .. in it"),
            [first, ..] if first.starts_with(b"~") && first != b"~" => {
                Err("only ~/ stands for a home folder")
            }
            _ if path.len() > MAX_PATH || path.contains(&0) => Err("no folder has such a path"),
            [first, ..] => {
                let root: &[u8] = if first == b"~" { b"" } else { b"/" };
                Ok(FarAddress { login, path: [root, &parts.join(&b'/')].concat() })
            }
        }
    }

    /// Its one spelling.
    pub fn url(&self) -> Vec<u8> {
        let user = self.login.login.rsplit_once('@').map_or(String::new(), |(user, _)| bracketed(user) + "@");
        let port = self.login.port.map_or(String::new(), |port| format!(":{port}"));
        let start = format!("{SCHEME}{user}{}{port}/", bracketed(&self.login.host()));
        [start.as_bytes(), self.path.strip_prefix(b"/").unwrap_or(&self.path)].concat()
    }
}

fn bracketed(name: &str) -> String {
    if name.contains(':') { format!("[{name}]") } else { name.to_owned() }
}

/// `word` as any POSIX shell reads it back, whatever is in it. Only a `~/` or `~USER/` at its start is expanded.
pub fn quote(word: &OsStr) -> Vec<u8> {
    let word = word.as_bytes();
    let is_a_home = |&end: &usize| {
        word.starts_with(b"~")
            && word[1..end].iter().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(byte))
    };
    let (home, rest) =
        word.split_at(word.iter().position(|&byte| byte == b'/').filter(is_a_home).map_or(0, |end| end + 1));
    let parts: Vec<&[u8]> = rest.split(|&byte| byte == b'\'').collect();
    [home, b"'", &parts.join(&b"'\\''"[..])[..], b"'"].concat()
}

/// Another machine's words, with nothing in them that a terminal would obey.
pub fn harmless(words: &[u8]) -> String {
    text::plain(words.trim_ascii()).replace("\\x0d", "").replace("\\x0a", " ").replace("\\\\", "\\")
}

#[test]
fn an_address_has_one_spelling_and_what_is_none_is_refused() {
    let spelt = |typed: &str| FarAddress::parse(typed.as_bytes()).unwrap().map(|address| address.url());
    for (typed, expected) in [
        ("SSH://Me@NAS:022//a/./b/", "ssh://Me@nas:22/a/b"),
        ("ssh://nas:/~//a", "ssh://nas/~/a"),
        ("ssh://me@[::1]:2/-a 'b' \"c\" $(d)", "ssh://me@[::1]:2/-a 'b' \"c\" $(d)"),
    ] {
        assert_eq!(spelt(typed), Ok(expected.into()));
        assert_eq!(spelt(expected), Ok(expected.into()));
    }
    let hosts = [
        "-oProxyCommand=x",
        "me@-h",
        "-l@h",
        "a b",
        "a'b",
        "a;b",
        "",
        "@h",
        "h:0",
        "h:x",
        "me:secret@h",
        "::1",
    ];
    let paths = ["", "/", "/~", "/~you/a", "/a/../b"];
    let urls = hosts
        .map(|host| format!("ssh://{host}/a"))
        .into_iter()
        .chain(paths.map(|path| format!("ssh://h{path}")));
    urls.for_each(|url| assert!(spelt(&url).is_err(), "{url}"));
}
