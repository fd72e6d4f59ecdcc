//! regenfs is a FUSE filesystem that stores files as regenerating-code shards.
//!
//! This package is used through its two programs, `regenfs` and `regenctl`. It
//! has no public Rust API; scripts use `regenctl --json`.
//!
//! Each module below uses only those before it.

mod base;

mod crypto;

mod gf;

mod code;

mod disk;

mod pool;

mod segment;

mod meta;

mod store;

mod quorum;

mod fs;

mod jobs;

mod snapshots;

mod datasets;

mod record;

mod control;

mod fuse;

mod daemon;

#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzzing;

#[cfg(test)]
mod simulator;

/// What this package's own programs need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::base::buffer::Buffer;
    pub use crate::base::sys::{Lease, has_lease, lease, output_was_closed};
    pub use crate::base::{front, text, warnings};
    pub use crate::code::{Code, Costs, Kind, MAX_SHARDS, Shape, ShardSet, choose, survey};
    pub use crate::control::{
        DatasetReply, DatasetRequest, DiskState, DiskStatus, DiskTraffic, Done, DriveStatus, JobOptions,
        JobReport, KeyList, KeyRequest, Layout, Manner, Mount, PoolState, Request, SnapshotReply,
        SnapshotRequest, Status, Target, Trouble, TroubleKind, stranded_space, unmount, use_consent,
        use_keys,
    };
    pub use crate::crypto::{Asking, Cipher, KEY_FILE_VARIABLE, KeySource, Secret, SlotId, Wrapper};
    pub use crate::datasets::{DatasetUsage, QuotaStatus, SettingValue, Usage};
    pub use crate::disk::mounts::{MountEntry, mount_table, unescape};
    pub use crate::disk::{Location, device_of, hardware, network};
    pub use crate::fs::Caller;
    pub use crate::fuse::check_access;
    pub use crate::gf::{Kernel, Program};
    pub use crate::jobs::{Forecast, JobState, JobView, Setting, Writing, fast::check_may_be_fast};
    pub use crate::pool::{
        Domain, Env, Event, EventKind, Flow, LABEL_MAGIC, MAX_MEMBERS, Traffic, check_layout, now_unix,
        possible_on,
    };
    pub use crate::quorum::notes::remember_links;
    pub use crate::quorum::{NewKeys, NewRules, check_blank, default_memory, format};
    pub use crate::segment::{Compression, Minimize, full_len};
    pub use crate::snapshots::{
        ChangeKind, Holds, Listing, PathChange, Progress, ReplicaStatus, Rewind, Run, SnapshotInfo,
        StreamSpec,
    };

    pub mod far {
        pub use crate::disk::far::address::{Login, colon_in, harmless, quote};
        pub use crate::disk::far::{SSH_VARIABLE, serve};
    }

    pub mod replication {
        pub use crate::control::{Input, tunnel};
        pub use crate::crypto::{KeyBytes, KeyError};
        pub use crate::snapshots::{
            Damage, End, Ends, Outcome, Received, ReplicationStep, Report, RunOptions, Secrecy, Sent,
            Shipment, Sighting, Sink, StepReply, Stop, Trust, replicate,
        };
    }

    /// For the benchmark's made-up pool.
    pub mod tree {
        pub use crate::fs::{Atime, Caller, Fs, Node};
        pub use crate::jobs::{Census, Compact, Exposure, Rebuild};
        pub use crate::meta::{Extent, Ino, Op};
        pub use crate::pool::Discovery;
        pub use crate::quorum::{Mode, OpenPool, Options};
        pub use crate::segment::{Segment, SegmentId};
        pub use crate::store::Victims;
    }

    pub mod daemon {
        pub use crate::daemon::{
            Arguments, MAX_SOURCE, SOURCE_PREFIX, init_terminal_log, main, split_disk_list,
        };
    }
}

#[test]
fn no_type_but_fs_has_its_methods_in_more_than_four_files() {
    fn count(path: &std::path::Path, files: &mut std::collections::BTreeMap<String, usize>) {
        if let Ok(entries) = std::fs::read_dir(path) {
            return entries.for_each(|entry| count(&entry.unwrap().path(), files));
        }
        let text = std::fs::read_to_string(path).unwrap_or_default();
        let heads = text.lines().filter(|line| line.starts_with("impl") && !line.contains(" for "));
        let types: std::collections::BTreeSet<_> =
            heads.filter_map(|head| head.split(' ').nth(1)?.split('<').next()).collect();
        types.into_iter().for_each(|name| *files.entry(name.to_owned()).or_default() += 1);
    }
    let mut files = std::collections::BTreeMap::new();
    count(&std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &mut files);
    files.retain(|_, files| *files > 4);
    assert_eq!(Vec::from_iter(files.keys()), ["Fs"]);
}

#[test]
fn each_module_uses_only_those_before_it() {
    fn sources(path: std::path::PathBuf) -> String {
        match std::fs::read_dir(&path) {
            Ok(entries) => entries.map(|entry| sources(entry.unwrap().path())).collect(),
            Err(_) => std::fs::read_to_string(path).unwrap_or_default(),
        }
    }
    let declared =
        include_str!("lib.rs").lines().filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';'));
    let modules: Vec<&str> = declared.collect();
    for (index, module) in modules.iter().enumerate() {
        let text = sources(std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(module));
        assert!(!text.is_empty(), "{module} has no sources");
        for later in &modules[index + 1..] {
            assert!(!text.contains(&format!("crate::{later}::")), "{module} uses {later}");
        }
    }
}
