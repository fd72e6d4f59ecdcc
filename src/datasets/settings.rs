//! A dataset's settings: changing them, and where each comes from.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Result, check_not_a_replica};
use crate::jobs::{Inheritable, Setting, refuse};
use crate::meta::datasets::{Dataset, DatasetId, DatasetOp, DatasetSettings};
use crate::meta::snapshots::Snapshot;
use crate::meta::{Op, Time, Tree};
use crate::snapshots::{Manager, Rescheduling, path_of};
use crate::store::{Cost, Patience, Scope, Until};

pub(super) fn changed(mut settings: DatasetSettings, changes: &[Setting]) -> Result<DatasetSettings> {
    for change in changes {
        match *change {
            Setting::Quota(quota) => settings.quota = quota,
            Setting::Compression(compression) => settings.compression = Some(compression),
            Setting::Snapshots(schedule) => settings.schedule = Some(schedule),
            Setting::Replicate(is_on) => settings.replicate = Some(is_on),
            Setting::Inherit(Inheritable::Compression) => settings.compression = None,
            Setting::Inherit(Inheritable::Snapshots) => settings.schedule = None,
            Setting::Inherit(Inheritable::Replicate) => settings.replicate = None,
            Setting::Fast(fast) => settings.fast = Some(fast),
            Setting::Inherit(Inheritable::Fast) => settings.fast = None,
            Setting::SpareSpace(_) | Setting::Domain(_) | Setting::Drain(_) | Setting::FastCopies(_) => {
                return refuse(format!(
                    "{} is no setting of a dataset; name the pool's mount point",
                    change.key()
                ));
            }
        }
    }
    Ok(settings)
}

pub struct SettingChange<'a> {
    pub manager: &'a Manager,
    pub dataset: DatasetId,
    pub settings: &'a [Setting],
}

impl SettingChange<'_> {
    /// `None` if nothing changes.
    fn plan(&self, tree: &Tree) -> Result<Option<(Op, Option<Rescheduling>)>> {
        check_not_a_replica(tree)?;
        let Some(&old) = tree.datasets.get(self.dataset) else {
            return refuse("that is no dataset".to_owned());
        };
        let new = Dataset { settings: changed(old.settings, self.settings)?, ..old };
        let op = Op::from(DatasetOp::Define(new));
        let rescheduling = (new.settings.schedule != old.settings.schedule)
            .then(|| Rescheduling::by(std::slice::from_ref(&op), tree, self.dataset));
        Ok(if new == old { None } else { Some((op, rescheduling)) })
    }

    /// The snapshots that would lose something by it.
    pub fn doomed(&self) -> Result<Vec<Arc<Snapshot>>> {
        Ok(self
            .plan(&self.manager.tree())?
            .and_then(|plan| plan.1)
            .map_or(Vec::new(), |rescheduling| rescheduling.doomed))
    }

    /// It works on a full pool.
    pub fn run(&self) -> Result<()> {
        let store = self.manager.store();
        if changed(DatasetSettings::default(), self.settings)?.fast.is_some() {
            self.manager.open.require(crate::pool::Feature::FastDisks)?;
        }
        store.admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            let Some((op, rescheduling)) = self.plan(files.tree())? else { return Result::Ok(()) };
            files.record(op);
            rescheduling.inspect(|rescheduling| rescheduling.record(files));
            // So that the next `replicate` finds a change to send.
            files.mark_changed(self.dataset.0, Time::now());
            Ok(())
        })?;
        self.manager.fs.announce_inodes([self.dataset.0]);
        Ok(store.log.commit(Scope::Metadata, Until::Durable)?)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SettingValue {
    pub key: String,
    /// As `set` takes it.
    pub value: String,
    /// The path of the dataset that sets it, which is `/` for the pool. A default has none.
    pub source: Option<String>,
}

pub fn values(tree: &Tree, dataset: DatasetId) -> Vec<SettingValue> {
    let quota = tree
        .datasets
        .get(dataset)
        .and_then(|record| record.settings.quota)
        .map(|quota| (quota.to_string(), dataset));
    let replicate = tree.datasets.inherited(dataset, |settings| settings.replicate);
    let fast = tree.datasets.inherited(dataset, |settings| settings.fast);
    let pools = (tree.snapshots.schedule(), DatasetId::POOL);
    let (schedule, compression) = (
        tree.datasets.inherited(dataset, |settings| settings.schedule).unwrap_or(pools),
        tree.compression_of(dataset),
    );
    let value = |key: &str, found: Option<(String, DatasetId)>, default: &str| SettingValue {
        key: key.to_owned(),
        source: found.as_ref().map(|found| path_of(tree, found.1)),
        value: found.map_or(default.to_owned(), |found| found.0),
    };
    vec![
        value("quota", quota, "none"),
        value("snapshots", Some((schedule.0.to_string(), schedule.1)), ""),
        value("compression", Some((compression.0.to_string(), compression.1)), ""),
        value(
            "replicate",
            replicate.map(|(is_on, source)| (if is_on { "on" } else { "off" }.to_owned(), source)),
            "on",
        ),
        value("fast", fast.map(|(fast, source)| (fast.to_string(), source)), "on"),
    ]
}
