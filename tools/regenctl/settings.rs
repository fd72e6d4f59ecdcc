//! `regenctl get`.

use regenfs::internal::{Status, text};
use serde_json::json;

use crate::output::{Exit, Output};

/// Each line of the text is what `set` would take.
pub fn describe(status: &Status) -> Output {
    let mut text = format!(
        "spare-space={}\nsnapshots={}\ncompression={}\n",
        status.spare_space, status.snapshot_schedule, status.compression
    );
    for disk in &status.disks {
        if let Some(domain) = &disk.domain {
            text += &format!("--disk {} domain={}\n", text::shell_word(&disk.path), text::shell_word(domain));
        }
    }
    let disks: Vec<_> =
        status.disks.iter().map(|disk| json!({ "path": disk.path, "domain": disk.domain })).collect();
    Output {
        text,
        json: json!({ "spare_space": status.spare_space, "snapshots": status.snapshot_schedule, "compression": status.compression, "disks": disks }),
        exit: Exit::Done,
    }
}
