//! Whether a sync takes a disk as long as it takes a hard disk. What the kernel says of that is often wrong for virtual disks.

use std::time::Duration;

/// Half a turn of a hard disk.
const SLOW_FROM: Duration = Duration::from_millis(4);
const BYTES_PER_SECOND: f64 = 200e6;
/// The mean is of about this many of the latest.
const REMEMBERED: u32 = 16;

pub struct SyncTime {
    mean: Duration,
    count: u32,
}

impl SyncTime {
    pub fn new(is_slow: bool) -> SyncTime {
        SyncTime { mean: if is_slow { SLOW_FROM } else { Duration::ZERO }, count: 0 }
    }

    pub fn is_slow(&self) -> bool {
        self.mean >= SLOW_FROM
    }

    /// Takes in that writing `bytes` with so many `syncs` `took` so long. No one outlier decides.
    pub fn note(&mut self, bytes: usize, syncs: u32, took: Duration) {
        let each = took.saturating_sub(Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND)) / syncs;
        self.count = REMEMBERED.min(self.count + 1);
        self.mean = (self.mean * (self.count - 1) + each.min(SLOW_FROM * 3 / 2)) / self.count;
    }
}

#[test]
fn a_hard_disk_is_told_from_flash_with_a_hiccup() {
    let verdict = |millis: &[u64]| {
        let mut time = SyncTime::new(false);
        millis.iter().for_each(|&each| time.note(4096, 1, Duration::from_millis(each)));
        time.is_slow()
    };
    assert!(verdict(&[12]) && verdict(&[12, 1, 9, 15]));
    assert!(!verdict(&[]) && !verdict(&[1, 12_000]) && !verdict(&[[12; 50], [1; 50]].concat()));
}
