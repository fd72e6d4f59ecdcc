//! Sensible layouts for a number of disks, and how long each takes to get its redundancy back.

use anyhow::Result;
use regenfs::internal::{Costs, Kind, MAX_SHARDS, choose, default_memory, full_len};
use serde::Serialize;

/// A hard disk: bytes a second, and the seconds that it takes to get to a run.
pub const RATE: f64 = 200e6;
const SEEK: f64 = 8e-3;

/// Data and parity shards that people choose, narrow to wide.
const USUAL: [(usize, usize); 4] = [(4, 2), (8, 3), (12, 4), (20, 4)];

#[derive(Clone, Copy)]
pub struct Hardware {
    pub disks: usize,
    pub spare_space: usize,
    pub disk_size: Option<u64>,
}

impl Hardware {
    /// The disks' worth that files can fill.
    pub fn usable_disks(self, costs: &Costs) -> f64 {
        (self.disks - self.spare_space) as f64 / costs.shape.overhead()
    }

    /// Until one lost disk of a full, idle pool is rebuilt: into the spare space if there is any, or else onto a new disk.
    pub fn rebuild_hours(self, costs: &Costs) -> Option<f64> {
        let (size, shape) = (self.disk_size?, costs.shape);
        let segment = full_len(shape, default_memory(self.disks, size, u64::MAX) / 4, size);
        let shard = (segment / shape.data_planes * shape.planes) as f64;
        let runs =
            costs.repairs.iter().map(|repair| repair.requests as f64).sum::<f64>() / shape.shards() as f64;
        let reading = costs.mean(&costs.repairs, |repair| repair.planes_read) * shard / RATE + runs * SEEK;
        let others = (self.disks - 1) as f64;
        let seconds_a_shard = if self.spare_space > 0 {
            (reading + shard / RATE + SEEK) / others
        } else {
            (reading / others).max(shard / RATE)
        };
        let held = size as f64 * (self.disks - self.spare_space) as f64 / self.disks as f64;
        Some(held / shard * seconds_a_shard / 3600.0)
    }
}

#[derive(Serialize)]
pub struct Layout {
    pub data: usize,
    pub parity: usize,
    pub spare_space: usize,
    pub code: Kind,
    pub usable_disks: f64,
    pub usable_bytes: Option<u64>,
    pub can_lose: usize,
    pub rebuild_hours: Option<f64>,
}

/// The layout that was `asked` about as data and parity, and then a few others.
pub fn around(hardware: Hardware, asked: (usize, usize)) -> Result<Vec<Layout>> {
    let disks = hardware.disks;
    let spare = hardware.spare_space.max(if disks > 30 { 2 } else { 1 });
    let widest = |parity: usize, spare: usize| (disks.saturating_sub(spare + parity), parity, spare);
    let mut shapes = vec![(asked.0, asked.1, hardware.spare_space)];
    let usual = USUAL.map(|(data, parity)| (data, parity, spare));
    for shape @ (data, parity, spare) in
        [widest(1, 0), widest(2, 0), widest(3, 0), widest(2, spare)].into_iter().chain(usual)
    {
        let is_sensible =
            (1..=if parity == 1 { 3 } else { 5 * parity }).contains(&data) && (data > 1 || disks < 4);
        if is_sensible
            && data + parity + spare <= disks
            && data + parity <= MAX_SHARDS
            && !shapes.contains(&shape)
        {
            shapes.push(shape);
        }
    }
    let layout = |(data, parity, spare_space)| {
        let costs = Costs::of(choose(None, data, parity, None)?)?;
        let hardware = Hardware { spare_space, ..hardware };
        let usable_disks = hardware.usable_disks(&costs);
        Ok(Layout {
            data,
            parity,
            spare_space,
            code: costs.spec.kind,
            usable_disks,
            usable_bytes: hardware.disk_size.map(|size| (size as f64 * usable_disks) as u64),
            can_lose: parity,
            rebuild_hours: hardware.rebuild_hours(&costs),
        })
    };
    shapes.into_iter().map(layout).collect()
}
