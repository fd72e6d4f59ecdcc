//! Why an attempt at a request failed, and what may help.

use std::io::{self, ErrorKind};

use http::{HeaderMap, StatusCode};

use crate::base::text;
use crate::disk::UNREACHABLE;
use crate::disk::descriptors::is_shortage;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recourse {
    None,
    /// The server or the way to it is out for now.
    Wait,
    /// The server asks for fewer requests.
    SlowDown,
    /// Either the server is out for now, or it cannot serve this one object.
    Repeat,
    /// Nothing came back on this connection.
    Reconnect,
    /// This process had no file descriptor for a connection, so nothing was sent.
    Descriptor,
    /// The keys may have been replaced in their file.
    NewKeys,
    /// The same, and if they are a session's, this is how some servers say that it has expired.
    KnownKeys,
}

#[derive(Clone, Debug)]
pub struct Failure {
    pub remedy: Recourse,
    pub kind: ErrorKind,
    pub message: String,
}

impl Failure {
    pub fn new(remedy: Recourse, kind: ErrorKind, message: impl Into<String>) -> Failure {
        Failure { remedy, kind, message: message.into() }
    }

    pub fn unreachable(detail: &str) -> Failure {
        Failure::new(Recourse::Wait, UNREACHABLE, format!("it cannot be reached ({detail:.200})"))
    }

    /// Only the innermost cause is told, since the outer ones repeat the URL.
    pub fn of_connection(error: reqwest::Error) -> Failure {
        let error = error.without_url();
        let causes = || std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        if causes().any(|cause| cause.downcast_ref().is_some_and(is_shortage)) {
            return Failure::new(Recourse::Descriptor, ErrorKind::Other, "there are too many open files");
        }
        Failure::unreachable(&text::plain(
            causes().last().map(ToString::to_string).unwrap_or_default().as_bytes(),
        ))
    }

    /// A reply may quote the keys that it was sent, so only its error code is kept.
    pub fn of_reply(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Failure {
        let body = String::from_utf8_lossy(body);
        let code = body.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map(|(code, _)| code);
        let code =
            code.filter(|code| code.len() < 64 && code.bytes().all(|byte| byte.is_ascii_alphanumeric()));
        let (remedy, kind, meaning) = interpret(status.as_u16(), code.unwrap_or_default());
        let region = if meaning == WRONG_REGION { headers.get("x-amz-bucket-region") } else { None };
        let region =
            region.map_or(String::new(), |name| format!(", which is {}", text::plain(name.as_bytes())));
        Failure::new(
            remedy,
            kind,
            format!("{meaning}{region:.80} ({})", code.map_or(status.to_string(), str::to_owned)),
        )
    }
}

const WRONG_REGION: &str = "its endpoint or region is not that of the bucket";

fn interpret(status: u16, code: &str) -> (Recourse, ErrorKind, &'static str) {
    match (status, code) {
        (_, "NoSuchBucket") => (Recourse::None, UNREACHABLE, "the bucket does not exist"),
        (_, "ExpiredToken" | "ExpiredTokenException" | "TokenRefreshRequired") => (
            Recourse::NewKeys,
            UNREACHABLE,
            "its session token has expired; put new keys in the file that they came from",
        ),
        (_, "RequestTimeTooSkewed") => {
            (Recourse::None, ErrorKind::PermissionDenied, "the server finds this machine's clock wrong")
        }
        (300..=399, _) | (_, "AuthorizationHeaderMalformed") => (Recourse::None, UNREACHABLE, WRONG_REGION),
        (507, _) | (_, "XMinioStorageFull") => (Recourse::None, ErrorKind::StorageFull, "the bucket is full"),
        _ if code.contains("Quota") => (Recourse::None, ErrorKind::StorageFull, "the bucket is full"),
        (_, "InvalidAccessKeyId" | "InvalidToken" | "InvalidTokenId") => {
            (Recourse::KnownKeys, ErrorKind::PermissionDenied, "the server refuses these keys")
        }
        (401 | 403, _) => (Recourse::NewKeys, ErrorKind::PermissionDenied, "the server refuses these keys"),
        (404, _) => (Recourse::None, ErrorKind::NotFound, "no such object"),
        (412, _) => (Recourse::None, ErrorKind::AlreadyExists, "the object has changed"),
        (416, _) => (Recourse::None, ErrorKind::UnexpectedEof, "the object is too short"),
        (501, _) | (_, "NotImplemented") => {
            (Recourse::None, ErrorKind::Unsupported, "the server does not support this request")
        }
        (429, _) => (Recourse::SlowDown, UNREACHABLE, "the server is refusing requests"),
        (408, _) | (_, "RequestTimeout" | "IncompleteBody") => {
            (Recourse::Wait, UNREACHABLE, "it cannot be reached")
        }
        (409 | 500, _) | (_, "XAmzContentSHA256Mismatch") => {
            (Recourse::Repeat, ErrorKind::Other, "the server failed")
        }
        (502.., _) => (Recourse::Wait, UNREACHABLE, "it cannot be reached"),
        _ => (Recourse::None, ErrorKind::Other, "the server failed"),
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> io::Error {
        io::Error::new(failure.kind, failure.message)
    }
}
