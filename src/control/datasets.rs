//! The requests that concern datasets.

use serde::{Deserialize, Serialize};

use crate::datasets::{self, Creation, Dissolution, SettingValue, Usage};
use crate::fs::Caller;
use crate::jobs::{JobError, Setting};
use crate::meta::datasets::DatasetId;
use crate::snapshots::{Manager, path_of};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum DatasetRequest {
    Create(Vec<Setting>, Caller),
    Dissolve { may_delete_snapshots: bool },
    Get,
    Usage { with_users: bool },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum DatasetReply {
    Settings { path: String, values: Vec<SettingValue> },
    Dissolved { path: String, deleted_snapshots: usize },
    Usage(Usage),
}

impl DatasetRequest {
    pub fn writes(&self) -> bool {
        matches!(self, DatasetRequest::Create(..) | DatasetRequest::Dissolve { .. })
    }

    pub(super) fn serve(&self, manager: &Manager, path: &[u8]) -> Result<DatasetReply, JobError> {
        let find = || datasets::find(&manager.store().tree(), path);
        let settings_of = |dataset: DatasetId| {
            let tree = manager.tree();
            DatasetReply::Settings { path: path_of(&tree, dataset), values: datasets::values(&tree, dataset) }
        };
        match *self {
            DatasetRequest::Create(ref settings, caller) => {
                Creation { manager, path, settings, caller }.run().map(settings_of)
            }
            DatasetRequest::Dissolve { may_delete_snapshots } => {
                let dataset = find()?;
                let path = path_of(&manager.tree(), dataset);
                Ok(DatasetReply::Dissolved {
                    path,
                    deleted_snapshots: Dissolution { manager, dataset }.run(may_delete_snapshots)?,
                })
            }
            DatasetRequest::Get => find().map(settings_of),
            DatasetRequest::Usage { with_users } => {
                datasets::usage(manager.store(), find()?, with_users).map(DatasetReply::Usage)
            }
        }
    }
}
