//! One step of `replicate` through a remote shell: a call, any streams, and an answer.
//!
//! Each direction has a greeting, and then frames of a kind, a length and bytes. Both ends say that they are alive,
//! and each gives up on one that has been silent for too long. All that comes in is untrusted.

mod inlet;
mod outlet;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use inlet::{Ending, Inlet};
pub use outlet::{Outlet, Throttle};

use crate::crypto::KeyBytes;
use crate::snapshots::{Progress, ReplicationStep, StepReply};

/// What a login script has printed comes before this, and the version after it.
const GREETING: &[u8] = b"\0regenfs tunnel ";
const VERSION: &[u8; 2] = b"1\n";
/// Room for the most snapshots with the longest names.
pub const MAX_MESSAGE: u64 = 256 << 20;
/// How long a wait goes on before it looks whether it should end.
const TICK: Duration = Duration::from_millis(100);

/// The kinds of frame.
const ALIVE: u8 = 0;
/// JSON in a zstd frame.
const MESSAGE: u8 = 1;
const BYTES: u8 = 2;
/// The next part of zstd frames that follow each other.
const COMPRESSED: u8 = 3;

/// How both ends use the link.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LinkOptions {
    pub idle_limit: Duration,
    /// Bytes a second.
    pub rate: Option<u64>,
    pub compresses: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Call {
    pub step: ReplicationStep,
    pub link: LinkOptions,
    /// That of the far pool, if it was given in a pipe.
    pub key: Option<KeyBytes>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Refusal {
    /// The caller knows which of its flags gives the key.
    Locked,
    Other(String),
}

#[derive(Serialize, Deserialize)]
pub enum Message {
    Call(Box<Call>),
    Progress(Progress),
    /// Nothing follows it.
    Answer(Box<Result<StepReply, Refusal>>),
}

#[cfg(test)]
mod tests {
    use std::io::{Cursor, Read, pipe};

    use super::*;
    use crate::snapshots::Patient;

    const LIMIT: Duration = Duration::from_secs(600);

    fn written(bytes: &[u8], compresses: bool, refusal: &str) -> Vec<u8> {
        let (mut reader, writer) = pipe().unwrap();
        let collected = std::thread::spawn(move || {
            let mut wire = b"Welcome\0regenfs\0".to_vec();
            reader.read_to_end(&mut wire).map(|_| wire).unwrap()
        });
        let mut outlet =
            Outlet::greeting(writer, LinkOptions { idle_limit: LIMIT, rate: None, compresses }, None);
        bytes.chunks(700_000).for_each(|chunk| outlet.put(chunk).unwrap());
        outlet.tell(&Message::Answer(Box::new(Err(Refusal::Other(refusal.to_owned()))))).unwrap();
        outlet.finish().unwrap();
        collected.join().unwrap()
    }

    fn read(wire: Vec<u8>) -> (Vec<u8>, Result<Message, Ending>) {
        let (inlet, mut bytes) = (Inlet::greeted(Cursor::new(wire), LIMIT, |_| {}), Vec::new());
        Patient(inlet.clone()).read_to_end(&mut bytes).unwrap();
        (bytes, inlet.message())
    }

    #[test]
    fn bytes_come_through_after_any_noise_and_words_come_as_plain_text() {
        let text = Vec::from_iter((0..900_000).flat_map(|line| format!("line {line}\n").into_bytes()));
        for compresses in [false, true] {
            let wire = written(&text, compresses, "a\\b \x1b[2J");
            assert_eq!(wire.len() < text.len() / 4, compresses);
            let (bytes, Ok(Message::Answer(answer))) = read(wire) else { panic!("no answer") };
            assert!(bytes == text && matches!(*answer, Err(Refusal::Other(why)) if why == "a\\b \\x1b[2J"));
        }
    }

    #[test]
    fn whatever_is_cut_or_altered_ends_without_a_panic_and_what_is_cut_gives_no_answer() {
        let mut rng = fastrand::Rng::with_seed(1);
        let text = b"some text ".repeat(50);
        for round in 0..600 {
            let mut wire = written(&text, round % 2 == 0, "no");
            let at = rng.usize(..wire.len());
            let (bytes, message) = read(wire[..at].to_vec());
            assert!(text.starts_with(&bytes) && message.is_err());
            wire[at] = rng.u8(..);
            assert!(read(wire).0.len() < 1 << 20);
        }
    }
}
