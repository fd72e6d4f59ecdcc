//! `regenctl create`.

use anyhow::{Result, bail};
use regenfs::internal::{Env, Location, MAX_MEMBERS, MAX_SHARDS, choose, device_of, format, text};
use serde_json::json;

use crate::cli::{Shape, default_parity};
use crate::output::{Exit, Output};

pub fn run(shape: &Shape, disks: &[Location], links: &[Location]) -> Result<Output> {
    let output = create(shape, disks, links)?;
    let devices: Vec<Option<u64>> =
        disks.iter().map(|disk| device_of(&std::fs::File::open(disk.path()).ok()?)).collect();
    let twin_of = |second: usize| {
        (0..second).find(|&first| devices[first].is_some() && devices[first] == devices[second])
    };
    if let Some((first, second)) = (0..disks.len()).find_map(|second| Some((twin_of(second)?, second))) {
        log::warn!(
            "{} and {} are on the same device, so they will be lost together",
            disks[first],
            disks[second]
        );
    }
    Ok(output)
}

pub fn create(shape: &Shape, disks: &[Location], links: &[Location]) -> Result<Output> {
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
    let open = format(&Env::host(), disks, code.clone(), owner)?;
    open.remember_links(links);
    let store = open.store();
    let pool = store.pool.id.to_string();
    let available = store.capacity().available;
    store.close()?;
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
