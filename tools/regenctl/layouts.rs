//! Sensible layouts for a number of disks, and how long each takes to get its redundancy back.

use anyhow::Result;
use regenfs::internal::{Costs, Kind, MAX_SHARDS, Shape, choose, default_memory, full_len, possible_on};
use serde::Serialize;

/// A hard disk: bytes a second, and the seconds that it takes to get to a run.
pub const RATE: f64 = 200e6;
const SEEK: f64 = 8e-3;

/// Data and parity shards that people choose, narrow to wide.
const USUAL: [(usize, usize); 4] = [(4, 2), (8, 3), (12, 4), (20, 4)];

#[derive(Clone, Copy)]
pub struct Hardware<'a> {
    pub disks: usize,
    pub spare_space: usize,
    /// Of each disk, or of none.
    pub sizes: &'a [u64],
}

impl Hardware<'_> {
    pub fn largest(self) -> Option<u64> {
        self.sizes.iter().copied().max()
    }

    fn is_uneven(self) -> bool {
        self.sizes.iter().any(|&size| size != self.sizes[0])
    }

    /// What each shard of a full pool comes to. No disk has more.
    fn shard_bytes(self, costs: &Costs) -> u64 {
        possible_on(self.sizes, self.spare_space, costs.shape)
    }

    fn usable_bytes(self, costs: &Costs) -> Option<u64> {
        let bytes = match self.largest()? {
            _ if self.is_uneven() => {
                self.shard_bytes(costs) as f64 * costs.shape.shards() as f64 / costs.shape.overhead()
            }
            size => size as f64 * self.usable_disks(costs),
        };
        Some(bytes as u64)
    }

    /// The disks' worth that files can fill. Of unequal disks, the mean counts.
    pub fn usable_disks(self, costs: &Costs) -> f64 {
        if self.is_uneven() {
            let mean = self.sizes.iter().map(|&size| size as f64).sum::<f64>() / self.disks as f64;
            return self.usable_bytes(costs).unwrap_or(0) as f64 / mean;
        }
        (self.disks - self.spare_space) as f64 / costs.shape.overhead()
    }

    /// What another disk as large as the largest would add, in the same shape.
    fn gain_of_one_more(self, costs: &Costs) -> Option<u64> {
        let sizes = [self.sizes, &[self.largest()?]].concat();
        let grown = Hardware { disks: self.disks + 1, sizes: &sizes, ..self };
        Some(grown.usable_bytes(costs)?.saturating_sub(self.usable_bytes(costs)?))
    }

    /// Until one lost disk of a full, idle pool is rebuilt: into the spare space if there is any, or else onto a new disk.
    pub fn rebuild_hours(self, costs: &Costs) -> Option<f64> {
        let (size, shape) = (self.largest()?.min(self.shard_bytes(costs).max(1)), costs.shape);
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
    pub one_more_disk_bytes: Option<u64>,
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
            usable_bytes: hardware.usable_bytes(&costs),
            one_more_disk_bytes: hardware.gain_of_one_more(&costs),
            can_lose: parity,
            rebuild_hours: hardware.rebuild_hours(&costs),
        })
    };
    // On unequal disks a narrower shape may hold more, since it can leave out the small ones more often.
    for parity in [asked.1, 1, 2].into_iter().filter(|_| hardware.is_uneven()) {
        let holds = |data: &usize| {
            let shape = Shape { data: *data, parity, planes: 1, data_planes: *data };
            u128::from(possible_on(hardware.sizes, hardware.spare_space, shape)) * *data as u128
        };
        let widest =
            disks.saturating_sub(hardware.spare_space).min(MAX_SHARDS).saturating_sub(parity).min(5 * parity);
        let best = (1..=widest).rev().max_by_key(holds).map(|data| (data, parity, hardware.spare_space));
        shapes.extend(best.filter(|best| !shapes.contains(best)));
    }
    shapes.into_iter().map(layout).collect()
}
