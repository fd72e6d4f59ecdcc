//! How much fits on disks, when none may hold two shards of a segment and no domain more than r.

use super::rules::{Group, domain_sizes};
use crate::code::{MAX_SHARDS, Shape};

/// A disk's domain, and its room in any one unit.
pub type Bin = (Group, u64);

/// How a segment lies on disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spread {
    pub shards: usize,
    /// The most shards in one domain.
    pub per_domain: usize,
}

impl Spread {
    /// The best that disks in domains of these `sizes` allow: as many shards as there are disks for, and r to a domain or as few more as it takes.
    pub fn over(sizes: &[usize], shape: Shape) -> Spread {
        let shards = shape.shards().min(sizes.iter().sum());
        let holds = |&most: &usize| Spread::seats(sizes, most) >= shards;
        Spread { shards, per_domain: (shape.parity..shards).find(holds).unwrap_or(shards.max(shape.parity)) }
    }

    pub fn of(bins: &[Bin], shape: Shape) -> Spread {
        Spread::over(&domain_sizes(bins.iter().map(|bin| bin.0)), shape)
    }

    /// How many shards domains of these `sizes` take, with at most `per_domain` in each.
    pub fn seats(sizes: &[usize], per_domain: usize) -> usize {
        sizes.iter().map(|&size| size.min(per_domain)).sum()
    }
}

/// How many units of each shard fit into `bins`.
pub fn possible(bins: &[Bin], shape: Shape) -> u64 {
    let spread = Spread::of(bins, shape);
    let mut bins = bins.to_vec();
    bins.sort_unstable();
    // Of `units` for each shard, a disk can take one shard's worth and a domain `per_domain`.
    let fits = |units: u64| {
        let taken = |domain: &[Bin]| {
            let by_disks: u128 = domain.iter().map(|bin| u128::from(bin.1.min(units))).sum();
            by_disks.min(u128::from(units) * spread.per_domain as u128)
        };
        bins.chunk_by(|a, b| a.0 == b.0).map(taken).sum::<u128>() >= u128::from(units) * spread.shards as u128
    };
    let total = bins.iter().fold(0, |sum: u64, bin| sum.saturating_add(bin.1));
    let (mut low, mut high) = (0, total / spread.shards.max(1) as u64);
    while low < high {
        let middle = high - (high - low) / 2;
        if fits(middle) { low = middle } else { high = middle - 1 }
    }
    low
}

/// The same after `losses` disks have gone, each the one that is missed most. Disks that a whole segment needs are not counted out.
pub fn possible_after(losses: usize, bins: &[Bin], shape: Shape) -> u64 {
    let mut bins = bins.to_vec();
    bins.sort_unstable();
    for _ in 0..losses.min(bins.len().saturating_sub(shape.shards())) {
        let (alone, together): (Vec<&[Bin]>, Vec<&[Bin]>) =
            bins.chunk_by(|a, b| a.0 == b.0).partition(|domain| domain.len() == 1);
        let largest = together.into_iter().chain(alone.into_iter().max_by_key(|domain| domain[0].1));
        let without = |domain: &[Bin]| {
            let mut rest = bins.clone();
            rest.remove(bins.partition_point(|bin| bin.0 <= domain[0].0) - 1);
            rest
        };
        bins = largest.map(without).min_by_key(|rest| possible(rest, shape)).unwrap_or_default();
    }
    possible(&bins, shape)
}

/// The same for disks of these `sizes` that are each a domain of their own.
pub fn possible_on(sizes: &[u64], losses: usize, shape: Shape) -> u64 {
    let groups = super::Rules::default().groups();
    possible_after(
        losses,
        &Vec::from_iter((0..).zip(sizes).map(|(id, &size)| (groups.of(super::DiskId(id)), size))),
        shape,
    )
}

/// Checks that `data` + `parity` fits disks in domains of these `sizes`, with room for `spare_space` more. A refusal names a layout that does.
pub fn check_layout(sizes: &[usize], spare_space: usize, data: usize, parity: usize) -> Result<(), String> {
    let disks: usize = sizes.iter().sum();
    let shards = data.saturating_add(parity);
    let seats = Spread::seats(sizes, parity);
    let why = if shards.saturating_add(spare_space) > disks {
        let spare =
            if spare_space > 0 { format!(" with spare space for {spare_space}") } else { String::new() };
        format!(
            "{data}+{parity}{spare} needs {} disks, and there are {disks}",
            shards.saturating_add(spare_space)
        )
    } else if seats < shards {
        format!(
            "{data}+{parity} has {shards} shards, and with at most {parity} in each these domains hold {seats}"
        )
    } else {
        return Ok(());
    };
    let widest = |parity: usize| {
        let shards = Spread::seats(sizes, parity).min(disks.saturating_sub(spare_space)).min(MAX_SHARDS);
        Some((shards.checked_sub(parity).filter(|&data| data > 0)?, parity))
    };
    Err(match (1..=parity.min(disks)).rev().find_map(widest) {
        Some((data, parity)) => format!("{why}; the layout --data {data} --parity {parity} fits"),
        None if sizes.len() < 2 => format!("{why}; it takes at least two domains"),
        None => format!("{why}; hold less space back, or use more disks"),
    })
}
