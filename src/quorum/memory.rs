//! The cap on buffers and caches, where nobody names one.

use crate::pool::{Membership, Role};

pub const MIN_MEMORY: usize = 32 << 20;

/// Enough for this many disks. A rebuild needs more to keep more of them at work.
const LEAST: (u64, usize) = (512 << 20, 6);
const PER_FURTHER_DISK: u64 = 256 << 20;
const MOST: u64 = 4 << 30;

/// For a pool of `disks` on a machine with `ram` bytes.
pub fn default_memory(disks: usize, ram: u64) -> usize {
    let further = disks.saturating_sub(LEAST.1) as u64;
    let bytes = (LEAST.0 + further * PER_FURTHER_DISK).min(MOST).min(ram / 4).max(LEAST.0);
    usize::try_from(bytes).unwrap_or(LEAST.0 as usize)
}

pub fn default_here(membership: &Membership) -> usize {
    let counts = |role: Role| matches!(role, Role::Active | Role::Leaving { successor: None });
    default_memory(membership.members.iter().filter(|member| counts(member.role)).count(), ram())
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
    let mib = |disks, gib: u64| default_memory(disks, gib << 30) >> 20;
    assert_eq!(
        [mib(2, 64), mib(6, 64), mib(12, 64), mib(60, 64), mib(12, 4), mib(12, 1)],
        [512, 512, 2048, 4096, 1024, 512]
    );
}
