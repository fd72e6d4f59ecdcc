//! An open pool with its filesystem, as the daemon has them.

use std::sync::Arc;

use crate::base::sync::{self, Mutex};
use crate::datasets::{Creation, Dissolution, SettingChange};
use crate::fs::{Atime, Caller, FOLDER, Fs, FsError, Result};
use crate::jobs::{Census, Compact, JobError, Setting};
use crate::meta::Ino;
use crate::meta::datasets::DatasetId;
use crate::quorum::OpenPool;
use crate::snapshots::{
    Damage, Inquiry, Manager, Planned, Replica, Replication, Report, Restore, Restored, Run, Shipment,
    StreamSpec, Transfer, send,
};
use crate::store::{Store, StoreError, Victims};

pub struct Mounted {
    pub open: Arc<OpenPool>,
    pub store: Arc<Store>,
    /// What the daemon remembers from one look at the segments to the next.
    pub census: Mutex<Census>,
    victims: Mutex<Victims>,
    pub snapshots: Manager,
    fs: Fs,
}

impl Mounted {
    pub fn new(open: Arc<OpenPool>) -> Mounted {
        let store = open.store().clone();
        let fs = Fs::new(store.clone(), Atime::Never);
        Mounted {
            snapshots: Manager::new(open.clone(), fs.clone()),
            fs,
            store,
            open,
            census: Mutex::default(),
            victims: Mutex::default(),
        }
    }

    /// The oldest first.
    pub fn snapshot_names(&self) -> Vec<String> {
        self.snapshots.list(false).snapshots.into_iter().map(|snapshot| snapshot.name).collect()
    }

    pub fn as_replica(&self) -> Replica<'_> {
        Replica::hold(&self.snapshots).unwrap()
    }

    /// The first step of a run, with the streams that it plans.
    pub fn plan_for(&self, top: DatasetId, replica: &Mounted) -> (Transfer, Vec<u8>) {
        let inquiry = Inquiry {
            place: "there".to_owned(),
            replica: replica.snapshots.list(false),
            secrecy: None,
            run: Run::Real,
            is_agreed: true,
            damage: Damage::Stops,
            most_held: 16,
            setbacks: Vec::new(),
        };
        let planned = Replication { manager: &self.snapshots, place: &inquiry.place, top }.plan(&inquiry);
        let Planned::Transfer(transfer) = planned.unwrap() else { panic!("the other pool is no replica") };
        let shipment =
            Shipment { specs: transfer.specs.clone(), known: transfer.known.clone(), damage: Damage::Stops };
        (*transfer, self.streams(top, &shipment).unwrap())
    }

    /// The last step.
    pub fn confirm(&self, top: DatasetId, transfer: &Transfer) {
        let report = Report {
            place: "there".to_owned(),
            replica: Some(transfer.replica),
            health: None,
            result: Ok(transfer.goal.0),
            left_out: 0,
            is_unattended: false,
        };
        Replication { manager: &self.snapshots, place: &report.place, top }.conclude(&report).unwrap();
    }

    pub fn make_dataset(&self, path: &str, settings: &[Setting]) -> std::result::Result<DatasetId, JobError> {
        Creation { manager: &self.snapshots, path: path.as_bytes(), settings, caller: Caller::default() }
            .run()
    }

    pub fn dissolve(&self, dataset: DatasetId) -> std::result::Result<usize, JobError> {
        Dissolution { manager: &self.snapshots, dataset }.run(true)
    }

    pub fn set(&self, dataset: DatasetId, settings: &[Setting]) -> std::result::Result<(), JobError> {
        SettingChange { manager: &self.snapshots, dataset, settings }.run()
    }

    pub fn restore(
        &self,
        path: &str,
        snapshot: &str,
        to: Option<&str>,
        run: Run,
    ) -> std::result::Result<Restored, JobError> {
        Restore {
            manager: &self.snapshots,
            path: path.as_bytes(),
            snapshot,
            to: to.map(str::as_bytes),
            is_forced: true,
        }
        .run(run)
    }

    pub fn snapshot_root(&self, name: &str) -> Ino {
        self.lookup(FOLDER, name.as_bytes()).unwrap_or_else(|error| panic!("{name}: {error}")).ino
    }

    pub fn streams(&self, top: DatasetId, shipment: &Shipment) -> std::result::Result<Vec<u8>, JobError> {
        let mut streams = Vec::new();
        send(&self.snapshots, top, shipment, &mut |bytes, _| std::io::Write::write_all(&mut streams, bytes))?
            .or_refuse()?;
        Ok(streams)
    }

    pub fn stream(&self, name: &str, since: Option<&str>) -> Vec<u8> {
        let spec =
            StreamSpec { name: name.to_owned(), since: since.map(str::to_owned), ..Default::default() };
        self.streams(DatasetId::POOL, &Shipment::by_hand(vec![spec])).unwrap()
    }

    /// The compaction that the daemon would start now.
    pub fn due_compaction(&self) -> Option<Compact> {
        Compact::if_due(&self.store, &mut self.victims.lock())
    }

    /// An fsync of one file, or with `None` of a directory.
    pub fn fsync(&self, ino: Option<Ino>) -> Result<()> {
        let (promise, answer) = sync::promise();
        match ino {
            Some(ino) => self.fs.sync_file(ino, |result| promise.keep(result)),
            None => self.fs.sync_all(|result| promise.keep(result)),
        }
        answer.take().expect("every fsync is answered")
    }

    /// Runs a change as the mount does: without waiting, and again if it has to.
    pub fn attempt<T>(&self, change: impl Fn(&Fs) -> Result<T>) -> Result<T> {
        match change(&self.fs.impatient()) {
            Err(FsError::Store(StoreError::WouldWait)) => change(&self.fs),
            result => result,
        }
    }
}

impl std::ops::Deref for Mounted {
    type Target = Fs;
    fn deref(&self) -> &Fs {
        &self.fs
    }
}
