//! The master key of a pool, and the keys that come from it. It never encrypts anything itself.

use ring::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::{hkdf, hmac};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub const TAG: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cipher {
    Aes256Gcm,
    ChaCha20Poly1305,
}

impl Cipher {
    /// AES in software is slow, and hard to make safe from timing.
    pub fn for_this_machine() -> Cipher {
        #[cfg(target_arch = "x86_64")]
        let has_aes = is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq");
        #[cfg(target_arch = "aarch64")]
        let has_aes = std::arch::is_aarch64_feature_detected!("aes");
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let has_aes = false;
        if has_aes { Cipher::Aes256Gcm } else { Cipher::ChaCha20Poly1305 }
    }

    pub fn name(self) -> &'static str {
        match self {
            Cipher::Aes256Gcm => "aes-256-gcm",
            Cipher::ChaCha20Poly1305 => "chacha20-poly1305",
        }
    }

    fn algorithm(self) -> &'static aead::Algorithm {
        match self {
            Cipher::Aes256Gcm => &aead::AES_256_GCM,
            Cipher::ChaCha20Poly1305 => &aead::CHACHA20_POLY1305,
        }
    }
}

/// Makes a key one of its own. Each is used for one content only.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Salt(pub [u8; 16]);

impl Salt {
    pub fn fresh() -> Salt {
        Salt(super::random())
    }
}

pub type Signature = [u8; 32];

/// What a key is for, and where that lies.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// With its id.
    Segment(u64),
    /// A frame of the log, with its file and its offset there.
    Log(&'a str, u64),
}

pub struct PoolKey {
    pub(super) master: Zeroizing<[u8; 32]>,
    pub(super) pool: [u8; 16],
    pub cipher: Cipher,
}

impl PoolKey {
    pub fn generate(pool: [u8; 16], cipher: Cipher) -> PoolKey {
        super::harden();
        PoolKey { master: Zeroizing::new(super::random()), pool, cipher }
    }

    /// The id of its pool.
    pub fn pool(&self) -> [u8; 16] {
        self.pool
    }

    fn derive<L: hkdf::KeyType, K: for<'a> From<hkdf::Okm<'a, L>>>(
        &self,
        salt: &[u8],
        info: &[&[u8]],
        kind: L,
    ) -> K {
        let extracted = hkdf::Salt::new(hkdf::HKDF_SHA256, salt).extract(&*self.master);
        extracted.expand(info, kind).expect("a key is short").into()
    }

    pub fn sealer(&self, salt: &Salt, purpose: Purpose) -> UnitCipher {
        let (word, number, name) = match purpose {
            Purpose::Segment(id) => (&b"regenfs segment"[..], id, ""),
            Purpose::Log(name, offset) => (&b"regenfs log"[..], offset, name),
        };
        let info = [word, &self.pool, &number.to_le_bytes(), name.as_bytes()];
        UnitCipher(LessSafeKey::new(self.derive::<_, UnboundKey>(&salt.0, &info, self.cipher.algorithm())))
    }

    fn label_key(&self) -> hmac::Key {
        self.derive(&[], &[b"regenfs label", &self.pool], hmac::HMAC_SHA256)
    }

    pub fn sign(&self, label: &[u8]) -> Signature {
        hmac::sign(&self.label_key(), label).as_ref().try_into().expect("SHA-256 has 32 bytes")
    }

    pub fn has_signed(&self, label: &[u8], signature: &Signature) -> bool {
        hmac::verify(&self.label_key(), label, signature).is_ok()
    }
}

/// The key of one content, whose units are numbered.
pub struct UnitCipher(LessSafeKey);

fn nonce(unit: u64) -> Nonce {
    let mut nonce = [0; aead::NONCE_LEN];
    nonce[..8].copy_from_slice(&unit.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

impl UnitCipher {
    pub(super) fn with(key: &[u8; 32]) -> UnitCipher {
        UnitCipher(LessSafeKey::new(
            UnboundKey::new(&aead::CHACHA20_POLY1305, key).expect("the key has the right length"),
        ))
    }

    /// Encrypts all of `bytes` but the last [`TAG`], and puts the tag there. It also vouches for `clear`.
    pub fn seal(&self, unit: u64, clear: &[u8], bytes: &mut [u8]) {
        let (text, tag) = bytes.split_at_mut(bytes.len() - TAG);
        let made =
            self.0.seal_in_place_separate_tag(nonce(unit), Aad::from(clear), text).expect("a unit is short");
        tag.copy_from_slice(made.as_ref());
    }

    /// The reverse, which tells whether the bytes are authentic. If not, they are zeroed.
    #[must_use]
    pub fn open(&self, unit: u64, clear: &[u8], bytes: &mut [u8]) -> bool {
        let is_authentic = self.0.open_in_place(nonce(unit), Aad::from(clear), bytes).is_ok();
        if !is_authentic {
            bytes.fill(0);
        }
        is_authentic
    }
}
