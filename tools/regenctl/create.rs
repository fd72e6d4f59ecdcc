//! `regenctl create`.

use std::os::unix::fs::MetadataExt;

use anyhow::{Result, bail};
use regenfs::internal::{Env, Location, MAX_MEMBERS, MAX_SHARDS, choose, format, text};
use serde_json::json;

use crate::cli::{Shape, default_parity};
use crate::output::{Exit, Output};

pub fn run(shape: &Shape, disks: &[Location]) -> Result<Output> {
    let output = create(shape, disks)?;
    let device = |disk: &Location| disk.path().metadata().ok().map(|metadata| metadata.dev());
    let twins = |(index, disk): (usize, &Location)| {
        Some((
            disks[..index]
                .iter()
                .find(|other| device(other).is_some_and(|own| Some(own) == device(disk)))?
                .clone(),
            disk.clone(),
        ))
    };
    if let Some((first, second)) = disks.iter().enumerate().find_map(twins) {
        log::warn!("{first} and {second} are on the same device, so they will be lost together");
    }
    Ok(output)
}

pub fn create(shape: &Shape, disks: &[Location]) -> Result<Output> {
    let count = disks.len();
    if !(2..=MAX_MEMBERS).contains(&count) {
        bail!("a pool has from 2 to {MAX_MEMBERS} disks, and {count} named; name one directory on each disk");
    }
    let parity = shape
        .parity
        .unwrap_or(default_parity(count).min(count.saturating_sub(shape.data.unwrap_or(0))).max(1));
    let data = shape.data.unwrap_or(count.min(MAX_SHARDS).saturating_sub(parity).max(1));
    if data.saturating_add(parity) > count {
        bail!(
            "{data}+{parity} needs {} disks, and {count} are named; name more, or lower --data or --parity",
            data.saturating_add(parity)
        );
    }
    let code = choose(shape.code.0, data, parity, shape.helpers)?;
    let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let fs = format(&Env::host(), disks, code.clone(), owner)?;
    let (pool, available) = (fs.pool.id.to_string(), fs.capacity().available);
    fs.close()?;
    let paths: Vec<String> = disks.iter().map(Location::to_string).collect();
    let text = format!(
        "Made a pool of {count} disks with {code}. It holds {} and survives the loss of any {}.\nMount it with: regenfs {} MOUNTPOINT\n",
        text::size(available),
        text::count(parity, "disk"),
        paths.iter().map(|path| text::shell_word(path)).collect::<Vec<_>>().join(" "),
    );
    let json = json!({ "pool": pool, "code": code.kind, "data": data, "parity": parity, "disks": paths, "available_bytes": available });
    Ok(Output { text, json, exit: Exit::Done })
}
