//! `regenctl dataset` and `regenctl usage`.

use anyhow::{Result, bail};
use regenfs::internal::{
    Caller, DatasetReply, DatasetRequest, DatasetUsage, Done, Request, Target, Usage, text,
};
use rustix::fs::Mode;
use rustix::process;
use serde_json::json;

use crate::cli::{DatasetCommand, check_settings};
use crate::output::{Exit, Output, UNEXPECTED, table};

pub fn ask(target: Target, request: DatasetRequest) -> Result<DatasetReply> {
    let Done::Datasets(reply) = target.ask(&Request::Datasets(request), &mut |_| {})? else {
        bail!(UNEXPECTED)
    };
    Ok(reply)
}

pub fn settings_of(reply: DatasetReply) -> Result<Output> {
    let DatasetReply::Settings { path, values } = reply else { bail!(UNEXPECTED) };
    Ok(crate::settings::of_dataset(&path, &values))
}

/// So that a new folder is as `mkdir` would make it.
fn caller() -> Caller {
    let umask = process::umask(Mode::RWXG | Mode::RWXO);
    process::umask(umask);
    Caller { uid: process::geteuid().as_raw(), gid: process::getegid().as_raw(), umask: umask.bits() }
}

/// Snapshots are deleted only if a person has agreed, or will be asked.
pub fn run(command: DatasetCommand, may_delete_snapshots: bool) -> Result<Output> {
    match command {
        DatasetCommand::Create { place, settings, inner } => {
            check_settings(&settings, &[]);
            let made = settings_of(ask(
                inner.exactly(&place, None)?.0,
                DatasetRequest::Create(settings, caller()),
            )?)?;
            Ok(Output {
                text: format!(
                    "{} is a dataset.\n{}",
                    made.json["path"].as_str().unwrap_or_default(),
                    made.text
                ),
                ..made
            })
        }
        DatasetCommand::Dissolve { dataset, inner, .. } => {
            let reply =
                ask(inner.exactly(&dataset, None)?.0, DatasetRequest::Dissolve { may_delete_snapshots })?;
            let DatasetReply::Dissolved { path, deleted_snapshots } = reply else { bail!(UNEXPECTED) };
            let json = json!({ "dissolved": path, "deleted_snapshots": deleted_snapshots });
            Ok(Output { text: format!("{path} is a plain folder.\n"), json, exit: Exit::Done })
        }
        DatasetCommand::List { pool, inner } => {
            let usage = usage_of(inner.of(&pool)?.target()?, false)?;
            let row = |dataset: &DatasetUsage| {
                let replicate = if dataset.replicate { "on" } else { "off" };
                [
                    dataset.path.clone(),
                    text::size(dataset.used_bytes),
                    quota_of(dataset),
                    dataset.snapshots.clone(),
                    dataset.compression.clone(),
                    replicate.to_owned(),
                ]
            };
            let text = headed(
                ["DATASET", "USED", "QUOTA", "SNAPSHOTS", "COMPRESSION", "REPLICATE"],
                usage.datasets.iter().map(row),
            );
            Ok(Output { text, json: serde_json::to_value(usage)?, exit: Exit::Done })
        }
    }
}

fn usage_of(target: Target, with_users: bool) -> Result<Usage> {
    let DatasetReply::Usage(usage) = ask(target, DatasetRequest::Usage { with_users })? else {
        bail!(UNEXPECTED)
    };
    Ok(usage)
}

fn headed<const N: usize>(heads: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    table(&Vec::from_iter([heads.map(String::from)].into_iter().chain(rows).map(Vec::from)))
}

fn quota_of(dataset: &DatasetUsage) -> String {
    dataset.quota.map_or("-".to_owned(), text::size)
}

pub fn usage(target: Target, by_user: bool) -> Result<Output> {
    let usage = usage_of(target, by_user)?;
    let row = |dataset: &DatasetUsage| {
        let [used, own, kept] =
            [dataset.used_bytes, dataset.own_bytes, dataset.snapshot_bytes].map(text::size);
        [dataset.path.clone(), used, own, kept, quota_of(dataset)]
    };
    let mut text = headed(
        ["DATASET", "USED", "OWN FILES", "ONLY IN SNAPSHOTS", "QUOTA"],
        usage.datasets.iter().map(row),
    );
    let mut json = serde_json::to_value(&usage)?;
    if let Some(users) = &usage.users {
        let names = user_names(users.iter().map(|user| user.uid));
        let rows = users.iter().zip(&names).map(|(user, name)| {
            [
                name.clone().unwrap_or(user.uid.to_string()),
                text::size(user.used_bytes),
                user.files.to_string(),
            ]
        });
        text += &format!("\n{}", headed(["USER", "USED", "FILES"], rows));
        names.into_iter().enumerate().for_each(|(index, name)| json["users"][index]["name"] = json!(name));
    }
    Ok(Output { text, json, exit: Exit::Done })
}

/// Through `getent`, which knows a directory's users too.
fn user_names(uids: impl Iterator<Item = u32>) -> Vec<Option<String>> {
    let uids: Vec<String> = uids.map(|uid| uid.to_string()).collect();
    let mut names = std::collections::BTreeMap::new();
    for some in uids.chunks(1000) {
        let found = std::process::Command::new("getent")
            .arg("passwd")
            .args(some)
            .output()
            .map(|output| output.stdout)
            .unwrap_or_default();
        for line in found.split(|&byte| byte == b'\n') {
            if let [name, _, uid, ..] = Vec::from_iter(line.split(|&byte| byte == b':'))[..] {
                names.insert(text::plain(uid), text::plain(name));
            }
        }
    }
    uids.iter().map(|uid| names.remove(uid)).collect()
}
