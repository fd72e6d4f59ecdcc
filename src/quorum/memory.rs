//! The cap on buffers and caches, where nobody names one.

use crate::pool::{Membership, Pool, Role};
use crate::segment::LARGE_DISK;

pub const MIN_MEMORY: usize = 32 << 20;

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
    let bytes = (LEAST.0 + further * PER_FURTHER_DISK).max(by_size).min(MOST).min(ram / 4).max(LEAST.0);
    usize::try_from(bytes).unwrap_or(LEAST.0 as usize)
}

pub fn default_here(pool: &Pool, membership: &Membership) -> usize {
    let counts = |role: Role| matches!(role, Role::Active | Role::Leaving { successor: None });
    let disks = membership.members.iter().filter(|member| counts(member.role)).count();
    let rooms = pool.rooms(membership);
    // Behind a link segments stay as they are.
    let sizes = rooms
        .iter()
        .filter(|room| room.total > 0)
        .map(|room| if room.backing.is_remote() { 0 } else { room.total });
    default_memory(disks, sizes.min().unwrap_or(0), ram())
}

/// That of the machine, or the limit of this process's control group or one above it.
fn ram() -> u64 {
    let read = |path: &std::path::Path| std::fs::read_to_string(path).unwrap_or_default();
    let total =
        read("/proc/meminfo".as_ref()).split_whitespace().nth(1).and_then(|kib| kib.parse::<u64>().ok());
    let mut least = total.unwrap_or(0).saturating_mul(1024);
    for line in read("/proc/self/cgroup".as_ref()).lines() {
        let (root, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        for group in std::path::Path::new(group).ancestors() {
            let limit = read(format!("{root}{}/{file}", group.display()).as_ref());
            least = least.min(limit.trim().parse().unwrap_or(u64::MAX));
        }
    }
    least
}

#[test]
fn the_default_grows_with_the_disks_up_to_a_quarter_of_the_machine() {
    let mib = |disks, gib: u64| default_memory(disks, 0, gib << 30) >> 20;
    assert_eq!(
        [mib(2, 64), mib(6, 64), mib(12, 64), mib(60, 64), mib(12, 4), mib(12, 1)],
        [512, 512, 2048, 4096, 1024, 512]
    );
    let on_large_disks = |disks, gib: u64| default_memory(disks, 1 << 40, gib << 30) >> 20;
    assert_eq!([on_large_disks(6, 64), on_large_disks(12, 64), on_large_disks(6, 2)], [1024, 2048, 512]);
}
