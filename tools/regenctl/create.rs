//! `regenctl create`.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Error, Result, bail};
use regenfs::internal::{
    Domain, Env, Location, MAX_MEMBERS, MAX_SHARDS, NewRules, check_blank, check_layout, choose, device_of,
    format, hardware, mount_table, stranded_space, text,
};
use serde_json::json;

use crate::cli::{Shape, default_parity, locations};
use crate::output::{Exit, Output};

/// With more data disks than this for each parity disk, a rebuild is long and a further loss during it likely.
const WISE_DATA_PER_PARITY: u64 = 5;

/// The domain of each of `disks` that one of the `--domain` flags names.
pub fn domains(flags: &[OsString], disks: &[Location]) -> Result<BTreeMap<Location, Domain>> {
    let mut domains = BTreeMap::new();
    for flag in flags.iter().map(|flag| flag.as_bytes()) {
        let at = flag.iter().position(|&byte| byte == b'=').filter(|&at| at + 1 < flag.len());
        let at = at.with_context(|| {
            format!("--domain {} names no disks; write NAME=DISK,DISK...", text::plain(flag))
        })?;
        let name: Domain = str::from_utf8(&flag[..at]).unwrap_or_default().parse().map_err(Error::msg)?;
        for disk in locations(&[OsStr::from_bytes(&flag[at + 1..]).into()])? {
            if !disks.contains(&disk) {
                bail!("{disk} is in the domain {name}, but not among the disks; name it there too");
            }
            if let Some(other) = domains.insert(disk.clone(), name.clone()).filter(|other| *other != name) {
                bail!("{disk} is in the domains {other} and {name}; a disk can be in only one");
            }
        }
    }
    Ok(domains)
}

/// How many of `count` disks each domain has.
fn domain_sizes(rules: &NewRules, count: usize) -> Vec<usize> {
    let mut named = BTreeMap::<&Domain, usize>::new();
    rules.domains.values().for_each(|domain| *named.entry(domain).or_default() += 1);
    named.into_values().chain(std::iter::repeat_n(1, count - rules.domains.len())).collect()
}

fn with_hosts_as_domains(rules: &NewRules, disks: &[Location]) -> NewRules {
    let mut rules = rules.clone();
    for (disk, host) in disks.iter().filter_map(|disk| Some((disk, disk.host()?.parse().ok()?))) {
        rules.domains.entry(disk.clone()).or_insert(host);
    }
    rules
}

/// What comes after the last check and before the first write, and may call it off.
type LastStep<'a> = Option<&'a dyn Fn() -> Result<()>>;

pub fn run(
    shape: &Shape,
    rules: &NewRules,
    disks: &[Location],
    links: &[Location],
    last_step: LastStep,
) -> Result<Output> {
    let output = create(shape, rules, disks, links, last_step)?;
    let [data, parity] = ["data", "parity"].map(|field| output.json[field].as_u64().unwrap_or(0));
    if shape.data.is_none() && data > WISE_DATA_PER_PARITY * parity {
        log::warn!(
            "{data}+{parity} is unwise: a rebuild takes long, and few further losses are survived meanwhile. \
             `regenctl plan --disks {} --disk-size SIZE` shows better layouts, and `regenctl convert` changes to one",
            disks.len()
        );
    }
    if rules.fast.len() == 1 {
        log::warn!(
            "one fast disk only keeps copies for reading; new data goes to fast disks once there are two"
        );
    }
    let disks = [disks, &rules.fast].concat();
    let devices: Vec<Option<u64>> =
        disks.iter().map(|disk| device_of(&std::fs::File::open(disk.path()).ok()?)).collect();
    let table = mount_table();
    let drives = Vec::from_iter(disks.iter().map(|disk| hardware::under(disk, &table).drives));
    let twin_of = |second: usize| {
        let shares_a_drive = |first: usize| drives[first].iter().any(|drive| drives[second].contains(drive));
        (0..second).find(|&first| {
            (devices[first].is_some() && devices[first] == devices[second]) || shares_a_drive(first)
        })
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

pub fn create(
    shape: &Shape,
    rules: &NewRules,
    disks: &[Location],
    links: &[Location],
    last_step: LastStep,
) -> Result<Output> {
    let count = disks.len();
    if !(2..=MAX_MEMBERS).contains(&count) {
        bail!("a pool has from 2 to {MAX_MEMBERS} disks, and {count} named; name one directory on each disk");
    }
    if count + rules.fast.len() > MAX_MEMBERS {
        bail!("a pool has at most {MAX_MEMBERS} disks, with the fast ones; name fewer");
    }
    regenfs::internal::check_may_be_fast(&rules.fast)?;
    let parity = shape
        .parity
        .unwrap_or(default_parity(count).min(count.saturating_sub(shape.data.unwrap_or(0))).max(1));
    let data = shape.data.unwrap_or(
        count.saturating_sub(rules.spare_space.into()).min(MAX_SHARDS).saturating_sub(parity).max(1),
    );
    if data.saturating_add(parity) > count {
        bail!(
            "{data}+{parity} needs {} disks, and {count} are named; name more, or lower --data or --parity",
            data.saturating_add(parity)
        );
    }
    let code = choose(shape.code.0, data, parity, shape.helpers)?;
    check_layout(&domain_sizes(rules, count), rules.spare_space.into(), data, parity).map_err(Error::msg)?;
    let rules = &with_hosts_as_domains(rules, disks);
    if let Err(why) = check_layout(&domain_sizes(rules, count), rules.spare_space.into(), data, parity) {
        log::warn!("the pool will not survive the loss of a host, each of which is a failure domain: {why}");
    }
    if let Some(last_step) = last_step {
        check_blank(&Env::host(), &[disks, &rules.fast].concat(), &[], |_| false)?;
        last_step()?;
    }
    let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let open = format(&Env::host(), disks, code.clone(), rules, owner)?;
    regenfs::internal::remember_links(&open, links);
    let store = open.store();
    let pool = store.pool.id.to_string();
    let available = store.space.capacity().available;
    let spare = store.space.capacity().spare;
    stranded_space(store, data, parity).inspect(|warning| log::warn!("{warning}"));
    store.log.close()?;
    let paths: Vec<String> = disks.iter().map(Location::to_string).collect();
    let fast = if rules.fast.len() > 1 {
        "Until it is drained, new data is on two fast disks, and survives the loss of one.\n"
    } else {
        ""
    };
    let text = format!(
        "Made a pool of {count} disks with {code}. It holds {} and survives the loss of any {}.\n{fast}Mount it with: regenfs {} MOUNTPOINT\n",
        text::size(available),
        text::count(parity, "disk"),
        paths.iter().map(|path| text::shell_word(path)).collect::<Vec<_>>().join(" "),
    );
    let json = json!({ "pool": pool, "code": code.kind, "data": data, "parity": parity, "disks": paths, "fast": Vec::from_iter(rules.fast.iter().map(Location::to_string)), "available_bytes": available, "spare_space_bytes": spare });
    Ok(Output { text, json, exit: Exit::Done })
}
