//! The order of the files, and when their sources go.
//!
//! The pool may lie on the very disks that it empties. A copy takes room on all of them, and frees it on one. So the
//! next files always come from the source with the least room, and sources are deleted before the pool's room runs out.

use std::cmp::Reverse;
use std::collections::VecDeque;

use anyhow::Result;
use regenfs::internal::{Request, text};

use super::placing::{self, Placed};
use super::report::{Report, Setback};
use super::survey::Unit;
use super::tree::{Root, Trees};
use super::{Daemon, Manner, release};
use crate::progress::Bar;

/// Of the copies that wait for one commit. Their sources are still in the kernel's cache when they are compared.
const BATCH_BYTES: u64 = 1 << 30;
const BATCH_FILES: usize = 4096;
/// What a file counts for beside its bytes.
const FILE_COST: u64 = 4096;
/// A file is large if fewer than this many would fill the pool's free space.
const LARGE_SHARE: u64 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Effort {
    /// A file that is larger than the free space waits.
    Cautious,
    /// It is tried, since it may compress.
    Last,
}

pub struct Scheduler<'a> {
    trees: &'a mut Trees,
    report: &'a mut Report,
    daemon: &'a Daemon,
    manner: Manner,
    batch: Vec<Placed>,
    /// What that will free, for each source.
    waiting: Vec<u64>,
    /// The smallest file that has not fitted in this round.
    too_large: u64,
    bar: Bar,
    done: u64,
    total: u64,
}

fn free_bytes(root: &Root) -> u64 {
    rustix::fs::statvfs(root.node.path()).map_or(0, |stats| stats.f_bavail.saturating_mul(stats.f_frsize))
}

impl<'a> Scheduler<'a> {
    pub fn new(
        trees: &'a mut Trees,
        report: &'a mut Report,
        daemon: &'a Daemon,
        manner: Manner,
    ) -> Scheduler<'a> {
        let waiting = vec![0; trees.sources.len()];
        Scheduler {
            trees,
            report,
            daemon,
            manner,
            batch: Vec::new(),
            waiting,
            too_large: u64::MAX,
            bar: Bar::default(),
            done: 0,
            total: 0,
        }
    }

    pub fn run(mut self, units: Vec<Unit>) -> Result<()> {
        self.total = units.iter().map(|unit| unit.bytes).sum();
        let (mut twins, mut rest): (Vec<Unit>, Vec<Unit>) =
            units.into_iter().partition(|unit| unit.names.iter().any(|name| name.is_twin));
        loop {
            let count = rest.len();
            rest = self.round(rest)?;
            if rest.is_empty() || rest.len() == count || self.manner == Manner::Copy {
                break;
            }
        }
        // A twin is compared with the file of an earlier source, which comes first. Deleting it may make room.
        twins.sort_by_key(|unit| unit.names[0].source);
        let (mut later, mut sooner) = (Vec::new(), Vec::new());
        for twin in twins {
            let is_there = twin.names.iter().all(|name| self.trees.copy_of(name).is_ok());
            if is_there { sooner.push(twin) } else { later.push(twin) }
        }
        rest.sort_by_key(|unit| unit.bytes);
        self.too_large = u64::MAX;
        for unit in sooner.into_iter().chain(rest).chain(later) {
            if let Some(unit) = self.take(unit, Effort::Last)? {
                self.report.no_room(unit.names.len(), unit.bytes);
            }
        }
        self.release()
    }

    /// Gives those that have not fitted.
    fn round(&mut self, mut units: Vec<Unit>) -> Result<Vec<Unit>> {
        let mut queues = Vec::from_iter(self.waiting.iter().map(|_| VecDeque::new()));
        let is_merged = self.manner == Manner::Copy;
        // The large ones go while there is most room. The others keep their order.
        let large = free_bytes(&self.trees.pool) / LARGE_SHARE;
        units.sort_by_key(|unit| Reverse(if unit.bytes > large && !is_merged { unit.bytes } else { 0 }));
        units
            .into_iter()
            .for_each(|unit| queues[if is_merged { 0 } else { unit.names[0].source.0 }].push_back(unit));
        let mut unfitting = Vec::new();
        self.too_large = u64::MAX;
        loop {
            let room = |source: &usize| {
                free_bytes(&self.trees.sources[*source]).saturating_add(self.waiting[*source])
            };
            let Some(source) =
                (0..queues.len()).filter(|&source| !queues[source].is_empty()).min_by_key(room)
            else {
                break;
            };
            let mut turn = (free_bytes(&self.trees.pool) / 2).min(BATCH_BYTES) / queues.len() as u64 + 1;
            while turn > 0
                && let Some(unit) = queues[source].pop_front()
            {
                turn = turn.saturating_sub(unit.bytes + FILE_COST);
                unfitting.extend(self.take(unit, Effort::Cautious)?);
            }
        }
        if !unfitting.is_empty() {
            self.make_room()?;
        }
        Ok(unfitting)
    }

    /// Gives it back if it does not fit.
    fn take(&mut self, unit: Unit, effort: Effort) -> Result<Option<Unit>> {
        let is_there = |trees: &mut Trees| unit.names.iter().any(|name| trees.copy_of(name).is_ok());
        let fits = |trees: &Trees| unit.bytes == 0 || unit.bytes <= free_bytes(&trees.pool);
        if (unit.bytes >= self.too_large || !fits(self.trees)) && !is_there(self.trees) {
            if unit.bytes >= self.too_large {
                return Ok(Some(unit));
            }
            self.make_room()?;
            if effort == Effort::Cautious && !fits(self.trees) {
                return Ok(Some(unit));
            }
        }
        let mut result = self.place(&unit);
        if matches!(result, Err(Setback::NoRoom)) && !self.batch.is_empty() {
            self.make_room()?;
            result = self.place(&unit);
        }
        match result {
            Ok(placed) => self.accept(placed)?,
            Err(Setback::NoRoom) => {
                self.too_large = self.too_large.min(unit.bytes);
                return Ok(Some(unit));
            }
            Err(Setback::Fatal(error)) => {
                return Err(error.context(format!(
                    "{} cannot be copied",
                    text::path(&self.trees.path_of(&unit.names[0]))
                )));
            }
            Err(setback) => unit
                .names
                .iter()
                .for_each(|name| self.report.leave(&self.trees.path_of(name), setback.again())),
        }
        self.done += unit.bytes;
        Ok(None)
    }

    fn place(&mut self, unit: &Unit) -> Result<Placed, Setback> {
        let mut done = self.done;
        let mut show = |bytes: u64| {
            done = self.total.min(done + bytes);
            self.bar.show("import".to_owned(), done, self.total);
            Ok(())
        };
        placing::place(self.trees, unit, self.manner, &mut show)
    }

    fn accept(&mut self, mut placed: Placed) -> Result<()> {
        placed
            .refused
            .drain(..)
            .for_each(|(name, setback)| self.report.leave(&self.trees.path_of(&name), setback));
        self.report.copied += placed.names.len() - placed.found;
        self.report.found += placed.found;
        self.report.bytes_copied += if placed.made.is_some() { placed.bytes } else { 0 };
        let Some((name, _)) = placed.names.first().filter(|_| self.manner == Manner::Move) else {
            return Ok(());
        };
        self.waiting[name.source.0] += placed.bytes;
        self.batch.push(placed);
        let bytes: u64 = self.waiting.iter().sum();
        if self.batch.len() >= BATCH_FILES
            || bytes >= BATCH_BYTES
            || (bytes > 0 && bytes >= free_bytes(&self.trees.pool))
        {
            self.make_room()?;
        }
        Ok(())
    }

    fn release(&mut self) -> Result<()> {
        self.waiting.fill(0);
        release::release(self.trees, self.report, self.daemon, std::mem::take(&mut self.batch))
    }

    /// Some filesystems free a deleted file's room only at their next commit, and the daemon has to see it.
    fn make_room(&mut self) -> Result<()> {
        if self.batch.is_empty() {
            return Ok(());
        }
        self.release()?;
        if free_bytes(&self.trees.pool) < 4 * BATCH_BYTES {
            self.trees
                .sources
                .iter()
                .filter_map(|source| source.node.open().ok())
                .for_each(|top| _ = rustix::fs::syncfs(top));
            self.daemon.ask(&Request::Status)?;
        }
        Ok(())
    }
}
