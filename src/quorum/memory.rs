//! The cap on buffers and caches, where nobody names one.

use crate::base::{machine, text};
use crate::pool::{LARGE_DISK, Membership, Pool, Role};

pub const MIN_MEMORY: usize = 32 << 20;
// The account of space counts on full segments, so the write buffers must hold one of any code.
const _: () = assert!(MIN_MEMORY >= 4 * crate::code::MAX_DATA_PLANES * crate::segment::BLOCK);

/// Enough for this many disks. A rebuild needs more to keep more of them at work.
const LEAST: (u64, usize) = (512 << 20, 6);
/// On large disks this allows longer segments. They need fewer seeks, and their records take less memory.
const LEAST_ON_LARGE_DISKS: u64 = 1 << 30;
const PER_FURTHER_DISK: u64 = 256 << 20;
const MOST: u64 = 4 << 30;

/// For a pool of `disks` that have at least `disk_bytes` each, on a machine with `ram` bytes.
pub fn default_memory(disks: usize, disk_bytes: u64, ram: u64) -> usize {
    let further = disks.saturating_sub(LEAST.1) as u64;
    let by_size = if disk_bytes >= 2 * LARGE_DISK { LEAST_ON_LARGE_DISKS } else { 0 };
    let bytes =
        (LEAST.0 + further * PER_FURTHER_DISK).max(by_size).min(MOST).min(ram / 4).max(MIN_MEMORY as u64);
    usize::try_from(bytes).unwrap_or(LEAST.0 as usize)
}

pub fn default_here(pool: &Pool, membership: &Membership) -> usize {
    let counts = |role: Role| matches!(role, Role::Active | Role::Leaving { successor: None });
    let disks = membership.members.iter().filter(|member| counts(member.role)).count();
    let rooms = pool.rooms(membership);
    let sizes = rooms
        .iter()
        .filter(|room| room.total > 0)
        .map(|room| room.total.min(room.class.tuning().largest_disk));
    default_memory(disks, sizes.min().unwrap_or(0), machine::memory())
}

/// What somebody has `asked` for, as far as it leaves half of the machine's memory to the rest.
pub fn within_reason(asked: usize) -> usize {
    let most = usize::try_from(machine::memory() / 2).unwrap_or(usize::MAX).max(MIN_MEMORY);
    if asked > most {
        log::warn!(
            "memory={} is more than half of what this machine or control group has, so it is {}",
            text::size(asked as u64),
            text::size(most as u64)
        );
    }
    asked.min(most)
}

#[test]
fn the_default_grows_with_the_disks_up_to_a_quarter_of_the_machine() {
    let mib = |disks, gib: u64| default_memory(disks, 0, gib << 30) >> 20;
    assert_eq!(
        [mib(2, 64), mib(6, 64), mib(12, 64), mib(60, 64), mib(12, 4), mib(12, 1)],
        [512, 512, 2048, 4096, 1024, 256]
    );
    let on_large_disks = |disks, gib: u64| default_memory(disks, 1 << 40, gib << 30) >> 20;
    assert_eq!([on_large_disks(6, 64), on_large_disks(12, 64), on_large_disks(6, 2)], [1024, 2048, 512]);
}
