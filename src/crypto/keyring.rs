//! The slots in which labels hold the master key, each wrapped by a key that comes from one secret.

use std::fmt;

use argon2::{Algorithm, Argon2, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Cipher, KeyError, PoolKey, Salt, Secret, TAG, UnitCipher};

const MAX_SLOTS: usize = 16;
/// Of slots with other costs than regenfs gives them. Forged labels could otherwise have every try take an hour.
const MAX_ODD_TRIES: usize = 2 * MAX_SLOTS;

/// Never used again in one pool.
pub type SlotId = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SlotKind {
    Passphrase,
    File,
    Recovery,
}

crate::base::text::display_in_lowercase!(SlotKind);

/// Those of Argon2id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct HashCosts {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

impl HashCosts {
    /// The second choice of RFC 9106.
    const USUAL: HashCosts = HashCosts { memory_kib: 64 << 10, passes: 3, lanes: 4 };
    /// For a secret that nobody could guess.
    const LEAST: HashCosts = HashCosts { memory_kib: 8, passes: 1, lanes: 1 };
    const MOST: HashCosts = HashCosts { memory_kib: 256 << 10, passes: 8, lanes: 8 };

    fn are_odd(self) -> bool {
        self != HashCosts::USUAL && self != HashCosts::LEAST
    }

    fn checked(self) -> Option<Params> {
        let HashCosts { memory_kib, passes, lanes } = self;
        let is_bounded = memory_kib <= HashCosts::MOST.memory_kib
            && passes <= HashCosts::MOST.passes
            && lanes <= HashCosts::MOST.lanes;
        is_bounded.then(|| Params::new(memory_kib, passes, lanes, Some(32)).ok())?
    }
}

/// All that it takes to make a slot, without the secret that it came from.
#[derive(Clone, Serialize, Deserialize)]
pub struct Wrapper {
    kind: SlotKind,
    costs: HashCosts,
    salt: Salt,
    key: Zeroizing<[u8; 32]>,
}

impl fmt::Debug for Wrapper {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "a new {} slot", self.kind)
    }
}

fn stretch(secret: &[u8], salt: &Salt, costs: HashCosts) -> Option<Zeroizing<[u8; 32]>> {
    let mut key = Zeroizing::new([0; 32]);
    let params = costs.checked()?;
    let mut blocks = Zeroizing::new(vec![argon2::Block::default(); params.block_count()]);
    let argon = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
    argon.hash_password_into_with_memory(secret, &salt.0, &mut *key, &mut blocks[..]).ok().map(|()| key)
}

impl Wrapper {
    pub fn of(secret: &Secret) -> Wrapper {
        let kind = secret.kind();
        let costs = if kind == SlotKind::Recovery { HashCosts::LEAST } else { HashCosts::USUAL };
        let salt = Salt::fresh();
        let key = secret.forms_for(kind).first().and_then(|form| stretch(&form.bytes, &salt, costs));
        Wrapper {
            kind,
            costs,
            salt,
            key: key.expect("a secret fits its own kind, and these costs are valid"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    pub id: SlotId,
    pub kind: SlotKind,
    /// Seconds since 1970.
    pub created: i64,
    costs: HashCosts,
    salt: Salt,
    wrapped: [u8; 32],
    tag: [u8; TAG],
}

impl Slot {
    fn try_with(&self, secret: &Secret, pool: [u8; 16], cipher: Cipher) -> Result<Option<PoolKey>, KeyError> {
        let mut forms = secret.forms_for(self.kind);
        // A text may hold many candidates for a recovery key, and a forger chooses the costs.
        if self.kind == SlotKind::Recovery && self.costs != HashCosts::LEAST {
            forms.truncate(1);
        }
        for form in forms {
            let wrapping = stretch(&form.bytes, &self.salt, self.costs).ok_or(KeyError::Absurd(self.id))?;
            let Some(key) = self.open(&wrapping, pool, cipher) else { continue };
            if form.is_lossy {
                log::warn!(
                    "slot {0} was made without the tabs of this passphrase and what is not UTF-8 in it, so others open it too; \
                     change it with `regenctl key add POOL`, and then `regenctl key remove POOL {0}`",
                    self.id
                );
            }
            return Ok(Some(key));
        }
        Ok(None)
    }

    fn open(&self, wrapping: &[u8; 32], pool: [u8; 16], cipher: Cipher) -> Option<PoolKey> {
        let mut bytes = Zeroizing::new([&self.wrapped[..], &self.tag].concat());
        UnitCipher::with(wrapping).open(0, &[&pool[..], &[cipher as u8]].concat(), &mut bytes).then(|| {
            let mut master = Zeroizing::new([0; 32]);
            master.copy_from_slice(&bytes[..32]);
            PoolKey { master, pool, cipher }
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keyring {
    pub cipher: Cipher,
    /// Alone tells which of two keyrings is the newer. It rises with each change, and by [`Keyring::stamp`].
    pub revision: u64,
    next_id: SlotId,
    pub slots: Vec<Slot>,
}

impl Keyring {
    pub fn new(key: &PoolKey) -> Keyring {
        Keyring { cipher: key.cipher, revision: 0, next_id: 0, slots: Vec::new() }
    }

    pub fn add(&mut self, key: &PoolKey, wrapper: &Wrapper, created: i64) -> Result<SlotId, String> {
        if self.slots.len() >= MAX_SLOTS {
            return Err(format!("a pool has at most {MAX_SLOTS} keys; remove one first"));
        }
        let mut bytes = Zeroizing::new([&key.master[..], &[0; TAG]].concat());
        UnitCipher::with(&wrapper.key).seal(0, &[&key.pool[..], &[key.cipher as u8]].concat(), &mut bytes);
        let Wrapper { kind, costs, salt, .. } = *wrapper;
        let wrapped = std::array::from_fn(|index| bytes[index]);
        let tag = std::array::from_fn(|index| bytes[32 + index]);
        self.slots.push(Slot { id: self.next_id, kind, created, costs, salt, wrapped, tag });
        self.next_id += 1;
        self.revision = self.revision.saturating_add(1);
        Ok(self.next_id - 1)
    }

    pub fn remove(&mut self, id: SlotId) -> Result<(), String> {
        if self.slots.iter().all(|slot| slot.id != id) {
            return Err(format!("there is no slot {id}; `regenctl key list` shows those that exist"));
        }
        if self.slots.len() == 1 {
            return Err(
                "that is the last key, and nothing would open the pool without it; add another first"
                    .to_owned(),
            );
        }
        self.slots.retain(|slot| slot.id != id);
        self.revision = self.revision.saturating_add(1);
        Ok(())
    }

    /// Puts it above every keyring of an earlier `epoch`, which must be one that a quorum has promised.
    pub fn stamp(&mut self, epoch: u32) {
        self.revision = self.revision.max(u64::from(epoch) << 32);
    }

    pub fn newest<'a>(keyrings: impl IntoIterator<Item = &'a Keyring>) -> Option<&'a Keyring> {
        keyrings.into_iter().max_by_key(|keyring| keyring.revision)
    }

    /// Undoes changes by another, since some labels may have them.
    pub fn go_back_to(&mut self, earlier: Keyring) {
        self.slots = earlier.slots;
        self.revision = self.revision.saturating_add(1);
    }

    /// Each slot of `keyrings` that `secret` opens, with its key. Nothing here is authentic yet, so there may be several.
    pub fn open_all<'a>(
        keyrings: &[&'a Keyring],
        secret: &'a Secret,
        pool: [u8; 16],
    ) -> impl Iterator<Item = Result<(&'a Slot, PoolKey), KeyError>> + use<'a> {
        let all = || {
            keyrings
                .iter()
                .flat_map(|keyring| keyring.slots.iter().take(MAX_SLOTS).map(|slot| (slot, keyring.cipher)))
        };
        let mut slots: Vec<(&Slot, Cipher)> = Vec::new();
        for found in all() {
            if !slots.contains(&found) {
                slots.push(found);
            }
        }
        // Those that most disks agree on, and of those the likeliest and the newest.
        slots.sort_by_cached_key(|found| {
            let has_it =
                |keyring: &&&Keyring| keyring.slots.iter().take(MAX_SLOTS).any(|slot| slot == found.0);
            let copies = keyrings.iter().filter(has_it).count();
            (found.0.costs.are_odd(), std::cmp::Reverse((copies, found.0.kind == secret.kind(), found.0.id)))
        });
        // However many slots are forged, they crowd out none that regenfs made.
        slots.truncate(slots.iter().filter(|found| !found.0.costs.are_odd()).count() + MAX_ODD_TRIES);
        slots.into_iter().filter_map(move |(slot, cipher)| {
            Some(slot.try_with(secret, pool, cipher).transpose()?.map(|key| (slot, key)))
        })
    }
}

#[test]
fn forged_slots_crowd_out_no_real_one() {
    let key = PoolKey::generate([1; 16], Cipher::ChaCha20Poly1305);
    let secrets: Vec<Secret> = (0..4 * MAX_SLOTS).map(|_| Secret::new_recovery_key()).collect();
    let keyring_of = |secrets: &[Secret]| {
        let mut keyring = Keyring::new(&key);
        secrets.iter().for_each(|secret| _ = keyring.add(&key, &Wrapper::of(secret), 0).unwrap());
        keyring
    };
    let keyrings: Vec<Keyring> = secrets.chunks(MAX_SLOTS).map(keyring_of).collect();
    assert_eq!(Keyring::open_all(&Vec::from_iter(&keyrings), &secrets[0], [1; 16]).flatten().count(), 1);
}

#[test]
fn a_slot_that_was_made_of_a_mangled_passphrase_still_opens() {
    let key = PoolKey::generate([1; 16], Cipher::ChaCha20Poly1305);
    let mut keyring = Keyring::new(&key);
    keyring.add(&key, &Wrapper::of(&Secret::typed("gr\u{fffd}n")), 0).unwrap();
    let opens = |line| Keyring::open_all(&[&keyring], &Secret::typed_bytes(line), [1; 16]).flatten().count();
    assert_eq!((opens(b"gr\xfcn"), opens(b"br\xfcn")), (1, 0));
}

#[test]
fn costs_beyond_all_reason_are_refused_without_being_paid() {
    let (key, secret) = (PoolKey::generate([1; 16], Cipher::ChaCha20Poly1305), Secret::new_recovery_key());
    let mut keyring = Keyring::new(&key);
    keyring.add(&key, &Wrapper::of(&secret), 0).unwrap();
    let open = |keyring: &Keyring, pool| {
        Keyring::open_all(&[keyring], &secret, pool).map(|opened| opened.map(|found| found.1.master)).next()
    };
    assert_eq!(open(&keyring, [1; 16]).unwrap().unwrap(), key.master);
    assert!(open(&keyring, [2; 16]).is_none());
    for (memory_kib, passes, lanes) in
        [(u32::MAX, 1, 1), (8, u32::MAX, 1), (1 << 16, 1, u32::MAX), (0, 1, 1), (8, 0, 1), (8, 1, 0)]
    {
        keyring.slots[0].costs = HashCosts { memory_kib, passes, lanes };
        assert!(matches!(open(&keyring, [1; 16]), Some(Err(KeyError::Absurd(0)))));
    }
}
