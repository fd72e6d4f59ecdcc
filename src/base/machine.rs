//! What this process may use of its machine.

use std::path::Path;

/// With less, the heap's slack counts for more than its speed.
const SMALL_MACHINE: u64 = 2 << 30;

/// It must come before the first threads.
pub fn fit_heap() {
    if memory() < SMALL_MACHINE {
        super::sys::share_one_heap();
    } else {
        super::sys::map_request_buffers();
    }
}

/// What this process has of it, besides files that the kernel can drop.
pub fn memory_in_use() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kib = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:")?.split_whitespace().next()?.parse().ok());
    kib.unwrap_or(0u64) << 10
}

/// The memory of the machine, or the limit of this process's control group or one above it.
pub fn memory() -> u64 {
    let read = |path: &Path| std::fs::read_to_string(path).unwrap_or_default();
    let total =
        read("/proc/meminfo".as_ref()).split_whitespace().nth(1).and_then(|kib| kib.parse::<u64>().ok());
    let mut least = total.unwrap_or(u64::MAX).saturating_mul(1024);
    for line in read("/proc/self/cgroup".as_ref()).lines() {
        let (root, files, group): (_, &[&str], _) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            // Past the second the daemon would not be killed, and would crawl.
            [_, "", group] => ("/sys/fs/cgroup", &["memory.max", "memory.high"], group),
            [_, "memory", group] => ("/sys/fs/cgroup/memory", &["memory.limit_in_bytes"], group),
            _ => continue,
        };
        for group in Path::new(group).ancestors() {
            for file in files {
                let limit = read(format!("{root}{}/{file}", group.display()).as_ref());
                least = least.min(limit.trim().parse().unwrap_or(u64::MAX));
            }
        }
    }
    least
}
