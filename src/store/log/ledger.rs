//! The tree, and the ops that have changed it since the last commit.
//!
//! The tree changes only through [`Ledger::record`], so it always equals a replay of the log.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::base::clock::Clock;
use crate::base::wire;
use crate::code::ShardSet;
use crate::meta::{Holdings, Ino, Inode, Op, Settings, Tree};
use crate::pool::{DiskId, Env, Limits, WriteRule};
use crate::segment::{Record, Segment, SegmentId, ShardName};
use crate::store::space::quota::Charges;

/// Counts the cuts that commits make in the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Batch(u64);

pub struct Ledger {
    tree: Tree,
    limits: Limits,
    clock: Clock,
    /// The encoded ops since the last cut.
    log: Vec<u8>,
    /// The batch that will take `log`.
    batch: Batch,
    /// When the first op of `log` was made, and the first of a cut that is not durable yet.
    log_since: Option<Instant>,
    cut_since: Option<Instant>,
    /// When the oldest change in `log` was asked for, which for written bytes is before their op.
    asked_since: Option<Instant>,
    /// Segments whose shards go once their batch is durable.
    dead: Vec<(Batch, Arc<Segment>)>,
    /// Those of them that the main disks' own tree may name, and that stay until the log is handed back.
    kept: (BTreeMap<SegmentId, Arc<Segment>>, Holdings),
    /// Whether `log` has more than settings.
    has_changed_files: bool,
    /// Records that a crash would bring back, each with the batch that replaces or drops it.
    superseded: Vec<(Batch, Arc<Segment>)>,
    /// Shards that this process left out of its new segments. Any other that is absent may only be out of sight.
    never_written: BTreeMap<SegmentId, ShardSet>,
    /// The files that may have become fragmented, each with the time of its last new extent.
    reshaped: BTreeMap<Ino, Instant>,
    pub charges: Charges,
}

impl Ledger {
    pub fn new(tree: Tree, env: &Env) -> Ledger {
        let now = env.clock.now();
        let fragmented = tree.inodes().filter(|entry| entry.1.may_be_fragmented());
        Ledger {
            reshaped: fragmented.map(|entry| (entry.0, now)).collect(),
            tree,
            limits: env.limits,
            clock: env.clock.clone(),
            log: Vec::new(),
            batch: Batch::default(),
            log_since: None,
            cut_since: None,
            asked_since: None,
            dead: Vec::new(),
            kept: Default::default(),
            has_changed_files: false,
            superseded: Vec::new(),
            never_written: BTreeMap::new(),
            charges: Charges::default(),
        }
    }

    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    /// Applies and logs `op`. All ops of one hold of the lock are committed together or not at all.
    pub fn record(&mut self, op: Op) {
        if let Op::UpdateSegment(new) = &op {
            self.superseded.extend(self.tree.segments.get(new.id).map(|old| (self.batch, old.clone())));
            self.never_written.entry(new.id).and_modify(|shards| *shards = shards.intersection(new.absent));
        }
        let mut freed = Vec::new();
        // Going on after either failure would commit a log that cannot be replayed.
        self.tree.apply(&op, &mut freed).expect("an op is checked before it is recorded");
        self.has_changed_files |= !op.is_of_the_settings();
        self.charges.follow(&self.tree, &op);
        match op {
            Op::Map { ino, .. } if self.tree.inode(ino).is_some_and(Inode::may_be_fragmented) => {
                self.reshaped.insert(ino, self.clock.now());
            }
            Op::Evict { ino } => _ = self.reshaped.remove(&ino),
            _ => {}
        }
        let start = self.log.len();
        wire::encode(&mut self.log, &op);
        assert!(self.log.len() - start <= self.limits.op, "an op is too long for a reader");
        for segment in freed {
            self.never_written.remove(&segment.id);
            self.superseded.push((self.batch, segment.clone()));
            self.dead.push((self.batch, segment));
        }
        if self.log_since.is_none() {
            self.log_since = Some(self.clock.now());
            self.asked_since = self.log_since;
        }
    }

    /// Changes how many unwritten bytes of a file count against its quotas.
    pub fn charge(&mut self, ino: Ino, change: impl FnOnce(u64) -> u64) {
        self.charges.set(&self.tree, ino, change(self.charges.added(ino)));
    }

    /// Gives the files that may have become fragmented, and that have got no new extent for `quiet`. Each comes once.
    pub fn take_reshaped(&mut self, quiet: Duration) -> Vec<Ino> {
        self.reshaped
            .extract_if(.., |_, since| self.clock.since(*since) >= quiet)
            .map(|entry| entry.0)
            .collect()
    }

    /// Notes that the log holds bytes which were written at `time`.
    pub fn backdate(&mut self, time: Instant) {
        self.asked_since = self.asked_since.map(|since| since.min(time));
    }

    pub fn update_settings(&mut self, change: impl FnOnce(&mut Settings)) {
        let mut settings = (*self.tree.settings).clone();
        change(&mut settings);
        if settings != *self.tree.settings {
            self.record(Op::setting(settings));
        }
    }

    /// Changes the record of a segment, and tells whether the segment still exists.
    pub fn update_segment(&mut self, id: SegmentId, change: impl FnOnce(&mut Record)) -> bool {
        let Some(old) = self.tree.segments.get(id) else { return false };
        let mut record = old.record.clone();
        change(&mut record);
        if record != old.record {
            let segment =
                Segment::try_from((old.code.spec.clone(), record)).expect("a changed record fits its code");
            self.record(Op::UpdateSegment(Box::new(segment)));
        }
        true
    }

    /// Has the shards of a segment that the tree has dropped removed, once no crash can bring it back.
    pub fn bury(&mut self, segment: Arc<Segment>) {
        self.dead.push((self.batch, segment));
    }

    /// The shards that are still there, of segments that the tree has dropped.
    pub fn dead(&self) -> Holdings {
        let mut dead = self.kept.1.clone();
        self.dead.iter().for_each(|entry| dead.add(&entry.1));
        dead
    }

    pub fn find_dead(&self, id: SegmentId) -> Option<&Arc<Segment>> {
        self.dead.iter().map(|entry| &entry.1).find(|dead| dead.id == id).or_else(|| self.kept.0.get(&id))
    }

    pub fn has_changed_files(&self) -> bool {
        self.has_changed_files
    }

    pub fn note_never_written(&mut self, segment: SegmentId, shards: ShardSet) {
        if !shards.is_empty() && self.tree.segments.get(segment).is_some() {
            self.never_written.insert(segment, shards);
        }
    }

    pub fn never_written(&self, segment: SegmentId) -> ShardSet {
        self.never_written.get(&segment).copied().unwrap_or_default()
    }

    pub fn superseded(&self) -> impl Iterator<Item = &Arc<Segment>> {
        self.superseded.iter().map(|entry| &entry.1)
    }

    /// Marks the shards that `disk` lacks in the records that a crash would bring back.
    pub fn note_lacking(&mut self, disk: DiskId, lacking: &BTreeSet<ShardName>) {
        for (_, segment) in &mut self.superseded {
            for shard in segment.shards_where(|other| other == disk).iter() {
                if lacking.contains(&ShardName { segment: segment.id, shard }) {
                    Arc::make_mut(segment).record.absent.insert(shard);
                }
            }
        }
    }

    /// The bytes that the next cut would take.
    pub fn log_len(&self) -> usize {
        self.log.len()
    }

    /// The age of the oldest change that the next cut would take.
    pub fn log_age(&self) -> Option<Duration> {
        self.asked_since.map(|since| self.clock.since(since))
    }

    /// How long the oldest op that is not durable has waited.
    pub fn uncommitted_for(&self) -> Option<Duration> {
        self.cut_since.or(self.log_since).map(|since| self.clock.since(since))
    }

    /// Takes the log for a commit.
    pub fn cut(&mut self) -> (Batch, Vec<u8>) {
        let batch = self.batch;
        self.batch = Batch(batch.0 + 1);
        self.cut_since = self.cut_since.or(self.log_since);
        self.log_since = None;
        self.asked_since = None;
        self.has_changed_files = false;
        (batch, std::mem::take(&mut self.log))
    }

    /// Notes that the last cut, `batch`, is durable. Gives the segments whose shards may now go.
    #[must_use]
    pub fn confirm(&mut self, batch: Batch, rule: &WriteRule) -> Vec<Arc<Segment>> {
        self.cut_since = None;
        self.superseded.retain(|entry| entry.0 > batch);
        let dead = self.dead.extract_if(.., |entry| entry.0 <= batch).map(|entry| entry.1);
        if rule.front().is_empty() {
            return dead.chain(std::mem::take(&mut self.kept).0.into_values()).collect();
        }
        let (fast, main): (Vec<_>, Vec<_>) = dead.partition(|segment| segment.is_fast());
        main.iter().for_each(|segment| self.kept.1.add(segment));
        self.kept.0.extend(main.into_iter().map(|segment| (segment.id, segment)));
        fast
    }
}
