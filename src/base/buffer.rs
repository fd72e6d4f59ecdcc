//! Page-aligned buffers, fit for direct I/O, that are reused rather than freed:
//! faulting in a fresh megabyte costs more than copying one.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use memmap2::{Advice, MmapMut};
use parking_lot::{Mutex, MutexGuard};

pub const ALIGNMENT: usize = 4096;

/// Smaller buffers come from the heap.
pub const MAPPED_FROM: usize = 64 << 10;

const HUGE_PAGE: usize = 2 << 20;

struct Spares {
    /// Oldest first.
    maps: VecDeque<MmapMut>,
    /// All mapped bytes, spare or in use.
    mapped: usize,
    limit: usize,
}

static SPARES: Mutex<Spares> = Mutex::new(Spares { maps: VecDeque::new(), mapped: 0, limit: 256 << 20 });

/// Unmaps spares until at most `limit` bytes are mapped. That takes long, so it releases the lock first.
fn shrink_to(mut spares: MutexGuard<Spares>, limit: usize) {
    let mut surplus = Vec::new();
    while spares.mapped > limit
        && let Some(map) = spares.maps.pop_front()
    {
        spares.mapped -= map.len();
        surplus.push(map);
    }
    drop(spares);
}

/// Keeps spare buffers only while they and those in use total at most `limit`.
pub fn set_limit(limit: usize) {
    SPARES.lock().limit = limit;
}

/// The same, if that is less than now.
pub fn lower_limit(limit: usize) {
    let mut spares = SPARES.lock();
    spares.limit = spares.limit.min(limit);
}

/// Returns every spare buffer to the system.
pub fn release_spares() {
    shrink_to(SPARES.lock(), 0);
}

/// The memory behind a buffer of `len` bytes: one of eight sizes per doubling.
pub fn footprint(len: usize) -> usize {
    if len < MAPPED_FROM { len } else { len.next_multiple_of(1 << (len.ilog2() - 3)) }
}

/// A large copy is not taken from the heap, which would keep that memory for each thread that made one.
pub fn copy_of(bytes: &[u8]) -> Bytes {
    if bytes.len() < MAPPED_FROM {
        return Bytes::copy_from_slice(bytes);
    }
    let mut copy = Buffer::new(bytes.len());
    copy.copy_from_slice(bytes);
    copy.freeze()
}

pub struct Buffer {
    heap: Vec<u8>,
    map: Option<MmapMut>,
    len: usize,
}

impl Buffer {
    /// A buffer that may still hold what its last user left there.
    pub fn new(len: usize) -> Buffer {
        if len < MAPPED_FROM {
            return Buffer { heap: vec![0; len + ALIGNMENT], map: None, len };
        }
        let size = footprint(len);
        let mut spares = SPARES.lock();
        if let Some(index) = spares.maps.iter().rposition(|map| map.len() == size) {
            return Buffer { heap: Vec::new(), map: spares.maps.remove(index), len };
        }
        spares.mapped += size;
        let limit = spares.limit;
        shrink_to(spares, limit);
        let map = MmapMut::map_anon(size).expect("out of memory");
        // Only hints: fewer faults, and fewer pages to pin for direct I/O.
        _ = map.advise(if size >= HUGE_PAGE { Advice::HugePage } else { Advice::PopulateWrite });
        Buffer { heap: Vec::new(), map: Some(map), len }
    }

    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }

    fn skew(&self) -> usize {
        self.heap.as_ptr().addr().wrapping_neg() % ALIGNMENT
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        match &self.map {
            Some(map) => &map[..self.len],
            None => &self.heap[self.skew()..][..self.len],
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        let skew = self.skew();
        match &mut self.map {
            Some(map) => &mut map[..self.len],
            None => &mut self.heap[skew..][..self.len],
        }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Some(map) = self.map.take() {
            let mut spares = SPARES.lock();
            spares.maps.push_back(map);
            let limit = spares.limit;
            shrink_to(spares, limit);
        }
    }
}
