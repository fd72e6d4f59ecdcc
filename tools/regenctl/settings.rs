//! `regenctl get`.

use anyhow::Result;
use regenfs::internal::{DatasetRequest, Request, SettingValue, Status, Target, text};
use serde_json::json;

use crate::output::{Exit, Output};

pub fn run(mut target: Target) -> Result<Output> {
    match target.scope(&Request::Datasets(DatasetRequest::Get))? {
        Some(_) => crate::dataset::ask(target, DatasetRequest::Get).and_then(crate::dataset::settings_of),
        None => Ok(of_pool(&*crate::status_of(target)?)),
    }
}

/// Each line begins with what `set` would take.
pub fn of_dataset(path: &str, values: &[SettingValue]) -> Output {
    let row = |setting: &SettingValue| {
        let source = match setting.source.as_deref() {
            None => "the default".to_owned(),
            Some("/") => "from the pool".to_owned(),
            Some(source) if source == path => "set here".to_owned(),
            Some(source) => format!("from {source}"),
        };
        let value = setting.value.parse().map_or(setting.value.clone(), exact_size);
        vec![format!("{}={value}", setting.key), format!("# {source}")]
    };
    let mut json = json!({ "path": path });
    for SettingValue { key, value, source } in values {
        json[key] = match &**key {
            "quota" => json!(value.parse::<u64>().ok()),
            "replicate" => json!(value == "on"),
            _ => json!(value),
        };
        json["sources"][key] = json!(source);
    }
    Output { text: crate::output::table(&Vec::from_iter(values.iter().map(row))), json, exit: Exit::Done }
}

/// In the largest unit that divides it.
fn exact_size(bytes: u64) -> String {
    let power = (bytes.trailing_zeros() / 10).min(5);
    format!("{}{}", bytes >> (10 * power), ["", "K", "M", "G", "T", "P"][power as usize])
}

/// Each line of the text is what `set` would take.
fn of_pool(status: &Status) -> Output {
    let mut text = format!(
        "spare-space={}\nsnapshots={}\ncompression={}\n",
        status.spare_space, status.snapshot_schedule, status.compression
    );
    let drain = text::span(status.drain_seconds);
    if status.disks.iter().any(|disk| disk.fast) {
        text += &format!("drain={drain}\nfast-copies={}\n", status.fast_copies);
    }
    for disk in &status.disks {
        if let Some(domain) = &disk.domain {
            text += &format!("--disk {} domain={}\n", text::shell_word(&disk.path), text::shell_word(domain));
        }
    }
    let disks: Vec<_> =
        status.disks.iter().map(|disk| json!({ "path": disk.path, "domain": disk.domain })).collect();
    Output {
        text,
        json: json!({ "spare_space": status.spare_space, "snapshots": status.snapshot_schedule, "compression": status.compression, "drain": drain, "fast_copies": status.fast_copies, "disks": disks }),
        exit: Exit::Done,
    }
}
