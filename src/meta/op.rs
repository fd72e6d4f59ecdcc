//! The changes that the journal and checkpoints are made of. The order of the
//! variants and of their fields is part of the disk format.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::datasets::{DatasetOp, LineageId};
use super::replicas::ReplicaOp;
use super::snapshots::SnapshotOp;
use super::{Attrs, Columns, Extent, Ino, MAX_FILE_SIZE, Safeguards, Settings, Time};
use crate::base::wire::{self, Malformed};
use crate::pool::{FastRules, Rules};
use crate::segment::{Compression, Form, Segment, SegmentId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Op {
    Settings(Box<Settings>),
    /// Inode numbers below this are taken.
    NextIno(Ino),
    /// A new inode, which no entry names yet.
    Create {
        ino: Ino,
        generation: u32,
        born: Time,
        attrs: Attrs,
        body: NewBody,
    },
    Attrs {
        ino: Ino,
        attrs: Attrs,
    },
    /// Sets the change time and, if `modified`, the modification time.
    Touch {
        ino: Ino,
        time: Time,
        modified: bool,
    },
    Xattr {
        ino: Ino,
        name: Bytes,
        value: Option<Bytes>,
    },
    Link {
        directory: Ino,
        name: Bytes,
        ino: Ino,
        cookie: u64,
    },
    Unlink {
        directory: Ino,
        name: Bytes,
    },
    /// Drops an inode that no entry names.
    Evict {
        ino: Ino,
    },
    Resize {
        ino: Ino,
        size: u64,
    },
    /// Puts an extent into a file, which grows to hold it. `shared` says that
    /// other extents may cover the same bytes of the segment.
    Map {
        ino: Ino,
        offset: u64,
        extent: Extent,
        shared: bool,
    },
    Punch {
        ino: Ino,
        offset: u64,
        len: u64,
    },
    /// Appends to the staged segment, whose data is in the log itself.
    Stage {
        segment: SegmentId,
        at: u32,
        bytes: Bytes,
    },
    /// A segment with shards. It may be the staged one. It goes away by itself
    /// when the last extent in it does.
    AddSegment(Box<Segment>),
    /// Replaces a segment's record, if the segment still exists.
    UpdateSegment(Box<Segment>),
    /// Adds `target` and points every extent inside a moved range at it.
    Relocate {
        target: Box<Segment>,
        moves: Vec<Move>,
    },
    /// In place of `Settings`, where there are rules.
    RuledSettings(Box<Settings>, Rules),
    Snapshots(Box<SnapshotOp>),
    /// For a segment with a form: `Relocate`, or without moves `AddSegment`.
    Formed {
        segment: Box<Segment>,
        form: Arc<Form>,
        moves: Vec<Move>,
    },
    Compression(Compression),
    Safeguards(Arc<Safeguards>),
    Datasets(Box<DatasetOp>),
    /// `Create`, for an inode whose lineage is not the pool's.
    CreateIn {
        lineage: LineageId,
        ino: Ino,
        generation: u32,
        born: Time,
        attrs: Attrs,
        body: NewBody,
    },
    Replicas(Box<ReplicaOp>),
    /// In place of `Settings`, in a pool that uses fast disks.
    FastSettings(Box<(Settings, Rules, FastRules)>),
    Columns(Box<Columns>),
}

impl Op {
    /// The ranges that it points at another segment.
    pub fn moves(&self) -> &[Move] {
        match self {
            Op::Relocate { moves, .. } | Op::Formed { moves, .. } => moves,
            _ => &[],
        }
    }

    /// The op that replaces the settings. A pool without rules needs no feature for it.
    pub fn setting(settings: Settings) -> Op {
        let rules = settings.membership.rules.clone();
        if settings.membership.uses_fast_disks() {
            let fast = settings.membership.fast.clone();
            Op::FastSettings(Box::new((settings, rules, fast)))
        } else if rules == Rules::default() {
            Op::Settings(Box::new(settings))
        } else {
            Op::RuledSettings(Box::new(settings), rules)
        }
    }

    /// The op that makes an inode. Outside datasets it needs no feature.
    pub fn creating(
        lineage: LineageId,
        ino: Ino,
        generation: u32,
        born: Time,
        attrs: Attrs,
        body: NewBody,
    ) -> Op {
        if lineage == LineageId::POOL {
            Op::Create { ino, generation, born, attrs, body }
        } else {
            Op::CreateIn { lineage, ino, generation, born, attrs, body }
        }
    }

    /// The op that adds a segment, and points the extents inside `moves` at it. Without a form it needs no feature.
    pub fn adding(segment: &Segment, moves: Vec<Move>) -> Op {
        let segment = Box::new(segment.clone());
        match segment.form.clone() {
            Some(form) => Op::Formed { segment, form, moves },
            None if moves.is_empty() => Op::AddSegment(segment),
            None => Op::Relocate { target: segment, moves },
        }
    }

    pub fn is_of_the_settings(&self) -> bool {
        matches!(self, Op::Settings(_) | Op::RuledSettings(..) | Op::FastSettings(_))
    }

    /// The settings that it brings, if it is such an op.
    pub fn settings(&self) -> Option<Settings> {
        let (mut settings, rules, fast) = match self {
            Op::Settings(settings) => ((**settings).clone(), Rules::default(), FastRules::default()),
            Op::RuledSettings(settings, rules) => ((**settings).clone(), rules.clone(), FastRules::default()),
            Op::FastSettings(all) if all.2.front.as_ref().is_some_and(|front| front.disks.is_empty()) => {
                return None;
            }
            Op::FastSettings(all) => (**all).clone(),
            _ => return None,
        };
        (settings.membership.rules, settings.membership.fast) = (rules, fast);
        Some(settings)
    }

    /// Checks that a mount could decode `ops`. No record or checkpoint is written that fails this.
    pub fn check_all(mut ops: &[u8]) -> Result<(), Malformed> {
        while !ops.is_empty() {
            Op::decode(&mut ops)?;
        }
        Ok(())
    }

    /// Takes one op from the front of `bytes`.
    pub fn decode(bytes: &mut &[u8]) -> Result<Op, Malformed> {
        const RELOCATE: u8 = 15;
        // The first release put no bound on the moves of one op, and a pool that it left must open.
        if bytes.first() == Some(&RELOCATE) { wire::decode_long(bytes) } else { wire::decode(bytes) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NewBody {
    File { size: u64 },
    Directory,
    Symlink(Bytes),
    Special(u32),
}

impl NewBody {
    /// Whether an inode with `mode` can have it.
    pub fn fits(&self, mode: u32) -> bool {
        use libc::{S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFLNK, S_IFREG, S_IFSOCK};
        match (mode & libc::S_IFMT, self) {
            (S_IFREG, NewBody::File { size }) => *size <= MAX_FILE_SIZE,
            (S_IFDIR, NewBody::Directory) | (S_IFLNK, NewBody::Symlink(_)) => true,
            (S_IFBLK | S_IFCHR | S_IFIFO | S_IFSOCK, NewBody::Special(_)) => true,
            _ => false,
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Move {
    pub from: Extent,
    pub to: u32,
}
