//! Keys, and how they are had. The primitives are those of `ring` and `argon2`.
//!
//! Every random byte here comes from the operating system. A pool that was copied, or a machine that
//! was restored, repeats ids and counters, so no key or nonce is made of those alone.

mod ask;
mod key;
mod keyring;
mod private;
mod recovery;
mod secret;
mod terminal;

pub use ask::{Asking, KEY_FILE_VARIABLE, KeyBytes, KeySource};
pub use key::{Cipher, PoolKey, Purpose, Salt, Signature, TAG, UnitCipher};
pub use keyring::{Keyring, Slot, SlotId, SlotKind, Wrapper};
pub use private::is_private;
pub use recovery::Flaw;
pub use secret::Secret;

/// No message holds any part of a key.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error(
        "the pool is encrypted, and locked; give its key with --key-file FILE, -o key_file=FILE or REGENFS_KEY_FILE, or run this on a terminal"
    )]
    Missing,
    #[error("that key does not open the pool; try another, or the recovery key")]
    Wrong,
    #[error("that recovery key does not open the pool: {0}")]
    Recovery(Flaw),
    #[error("that key has been removed from the pool; try another, or the recovery key")]
    Removed,
    #[error(
        "a key was given, and this pool is not encrypted. If it should be, its disks have been tampered with; if not, leave out the key file and unset REGENFS_KEY_FILE"
    )]
    NotEncrypted,
    #[error(
        "that key opens no slot, and slot {0} was not tried: its label asks for more memory or time than regenfs ever does, so it has been tampered with. Try another key, or name the other disks"
    )]
    Absurd(SlotId),
    #[error(
        "the key is right, and the labels of all disks that were found have been tampered with; attach or name the others"
    )]
    Forged,
    #[error("the key file {0} {1}")]
    File(String, String),
    #[error("no passphrase was given: {0}")]
    Unanswered(String),
}

#[cfg(test)]
thread_local!(static SIMULATED: std::cell::RefCell<Option<fastrand::Rng>> = const { std::cell::RefCell::new(None) });

/// From now on, this thread's salts follow from `seed`, so that a simulated run replays.
#[cfg(test)]
pub fn simulate(seed: u64) {
    SIMULATED.set(Some(fastrand::Rng::with_seed(seed)));
}

fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    #[cfg(test)]
    if SIMULATED.with_borrow_mut(|rng| rng.as_mut().map(|rng| rng.fill(&mut bytes))).is_some() {
        return bytes;
    }
    ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes)
        .expect("the kernel gives random bytes");
    bytes
}

/// Keeps this process out of core dumps, and others of its user out of its memory.
fn harden() {
    // A test must stay open to its debugger, and to its own look at /proc.
    if !cfg!(test) {
        _ = rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable);
        _ = rustix::process::setrlimit(
            rustix::process::Resource::Core,
            rustix::process::Rlimit { current: Some(0), maximum: Some(0) },
        );
    }
}
