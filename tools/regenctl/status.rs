//! `regenctl status` as text.

use std::collections::BTreeMap;

use regenfs::internal::{
    DiskState, DiskStatus, DriveStatus, JobView, PoolState, ReplicaStatus, Status, TroubleKind, text,
};

use crate::output::table;

const LOST_FILES_SHOWN: usize = 10;

/// One sentence on the pool's health.
pub fn headline(status: &Status) -> String {
    match (status.state, status.can_lose) {
        (PoolState::Failed, _) if status.as_of_unix.is_some() => {
            "The fast disks with the newest changes are missing. The files can be read as of the last drain."
                .to_owned()
        }
        (PoolState::Failed, _) if status.unreadable_files == 0 => {
            "The pool has failed: too few disks are here.".to_owned()
        }
        (PoolState::Failed, _) => format!(
            "The pool has failed: {} cannot be read whole.",
            text::count(status.unreadable_files, "file")
        ),
        (state, _) if status.rolled_back => {
            format!("The pool is {state}, and its newest changes cannot be read.")
        }
        (state, disks) if status.commit_stalled_seconds.is_some() => format!(
            "The pool is {state}: its commits are stalled. What is on the disks can lose {}.",
            text::count(disks, "disk")
        ),
        (state, 0) => format!("The pool is {state}. All data is readable, but no further disk can be lost."),
        (PoolState::Healthy, disks) => {
            format!("The pool is healthy, and can lose any {}.", text::count(disks, "disk"))
        }
        (state, disks) => format!("The pool is {state}, and can lose {} more.", text::count(disks, "disk")),
    }
}

pub fn next_step(status: &Status) -> String {
    status.next.as_ref().map_or(String::new(), |next| format!("Next: {next}\n"))
}

/// While files cannot be read: how many can, and which disk would bring back most.
pub fn damage(status: &Status) -> String {
    let Some((whole, all)) = status.whole_files.zip(status.files) else { return String::new() };
    let mut text = format!("{whole} of {} are whole.\n", text::count(all, "file"));
    if status.unreadable_files > all - whole {
        text += &format!(
            "The damage of {} is only in snapshots.\n",
            text::count(status.unreadable_files - (all - whole), "file")
        );
    }
    let mut away =
        Vec::from_iter(status.disks.iter().filter_map(|disk| Some((disk.would_restore_files?, disk))));
    away.sort_by_key(|(files, _)| std::cmp::Reverse(*files));
    if away.len() > 1 && away[0].0 == 0 {
        return text + "No one of the missing disks would make more of them whole; it takes several.\n";
    }
    for (files, disk) in away {
        text += &format!("{} would bring back {}.\n", disk.path, text::count(files, "file"));
    }
    text
}

fn lost_files(status: &Status) -> String {
    if status.lost_files.is_empty() {
        return String::new();
    }
    let shown: String =
        status.lost_files.iter().take(LOST_FILES_SHOWN).map(|path| format!("  {path}\n")).collect();
    let more = if status.lost_files.len() > LOST_FILES_SHOWN {
        "  and more, which `regenctl scrub --check` lists\n"
    } else {
        ""
    };
    format!("\nThese cannot be read whole:\n{shown}{more}")
}

fn drive_row(disk: &DiskStatus, drive: &DriveStatus) -> Vec<String> {
    let known = |field: &Option<String>| field.clone().unwrap_or("-".to_owned());
    let mut smart = drive.smart.clone().unwrap_or_default();
    if disk.free_bytes.is_none() {
        (smart.healthy, smart.temperature_celsius) = (smart.healthy.filter(|healthy| !healthy), None);
    }
    let counted = |count: Option<u64>, name: &str| {
        count.filter(|&count| count > 0).map(|count| text::count(count as usize, name))
    };
    let health = [
        smart.healthy.map(|healthy| if healthy { "passed" } else { "FAILING" }.to_owned()),
        smart.temperature_celsius.map(|degrees| format!("{degrees} °C")),
        counted(smart.reallocated_sectors, "reallocated sector"),
        counted(smart.pending_sectors, "pending sector"),
        counted(smart.media_errors, "media error"),
    ];
    // Another drive may have its name by now.
    let was = if disk.free_bytes.is_none() { "was " } else { "" };
    vec![
        disk.path.clone(),
        format!("{was}{}", known(&drive.device)),
        known(&drive.model),
        known(&drive.serial),
        known(&disk.past.filesystem_uuid),
        Vec::from_iter(health.into_iter().flatten()).join(", "),
    ]
}

fn drives(status: &Status) -> String {
    let mut rows =
        vec![["DISK", "DEVICE", "MODEL", "SERIAL", "FILESYSTEM", "SMART"].map(String::from).to_vec()];
    rows.extend(status.disks.iter().flat_map(|disk| disk.past.drives().map(|drive| drive_row(disk, drive))));
    if rows.len() == 1 { String::new() } else { format!("\n{}", table(&rows)) }
}

fn job_line(job: &JobView) -> String {
    let percent = 100.0 * job.bytes_done as f64 / job.bytes_total.max(1) as f64;
    let limit = job.rate_limit.map_or(String::new(), |rate| format!(", at most {}/s", text::size(rate)));
    let progress = if job.bytes_total > 0 {
        format!(": {percent:.0}% of {}", text::size(job.bytes_total))
    } else if job.bytes_done > 0 {
        format!(": {} so far", text::size(job.bytes_done))
    } else {
        String::new()
    };
    format!("{} {}{progress}{limit}", job.kind, job.state)
}

fn replica_line(replica: &ReplicaStatus) -> String {
    let date = |seconds: i64| jiff::Timestamp::from_second(seconds).unwrap_or_default();
    let state = match () {
        () if replica.displaced => "another pool is there now",
        () if replica.behind => "behind",
        () => "up to date",
    };
    let success = replica
        .last_success_unix
        .map_or("no success yet".to_owned(), |time| format!("last success {}", date(time)));
    let health = replica.can_lose.zip(replica.available_bytes).map_or(String::new(), |(disks, free)| {
        format!("; can lose {}, {} free", text::count(disks as usize, "disk"), text::size(free))
    });
    format!("{}: {state}; {success}{health}", replica.place)
}

fn fast_line(status: &Status) -> Option<String> {
    let fast = Vec::from_iter(status.disks.iter().filter(|disk| disk.fast));
    let writes = match status.undrained_since_unix {
        _ if fast.is_empty() || status.as_of_unix.is_some() => return None,
        Some(since) => {
            let since = jiff::Timestamp::from_second(since).unwrap_or_default();
            format!("they alone have the changes since {since}, with {}", text::size(status.undrained_bytes))
        }
        None if status.undrained_bytes > 0 => {
            format!("they alone have {}", text::size(status.undrained_bytes))
        }
        None if fast.iter().any(|disk| disk.takes_writes) => "all is drained".to_owned(),
        None if fast.len() < status.fast_copies.into() => "too few to take writes".to_owned(),
        None => "the main disks take the writes for now".to_owned(),
    };
    Some(format!(
        "{writes}; {} of copies for reading",
        text::size(fast.iter().map(|disk| disk.cached_bytes).sum())
    ))
}

fn disk_row(disk: &DiskStatus) -> Vec<String> {
    let vacated =
        if disk.shard_bytes == 0 { "rebuilt into spare space" } else { "its shards go into spare space" };
    let is_away = matches!(disk.state, DiskState::Missing | DiskState::Failed | DiskState::Offline);
    let notes = [
        disk.fast.then(|| "fast".to_owned()),
        disk.domain.as_ref().map(|domain| format!("in {domain}")),
        disk.detail.clone(),
        disk.past.since_unix.filter(|_| is_away).map(|time| format!("since {}", text::date(time))),
        disk.past.last_outage_unix.filter(|_| disk.past.outages > u64::from(is_away)).map(|last| {
            format!("{}, the last at {}", text::count(disk.past.outages as usize, "outage"), text::date(last))
        }),
        disk.vacated.then(|| vacated.to_owned()),
    ];
    vec![
        disk.path.clone(),
        disk.state.to_string(),
        text::size(disk.shard_bytes),
        disk.free_bytes.map_or("-".to_owned(), text::size),
        format!("{}/{}/{}", disk.read_errors, disk.write_errors, disk.checksum_errors),
        notes.into_iter().flatten().collect::<Vec<_>>().join("; "),
    ]
}

pub fn render(status: &Status) -> String {
    let code = format!("{} {}+{}", status.code, status.data, status.parity);
    let older = status.bytes_by_code.iter().filter(|entry| *entry.0 != code);
    let older: String =
        older.map(|(name, bytes)| format!("; {} still in {name}", text::size(*bytes))).collect();
    let scrub = status.last_scrub.as_ref().map_or("never".to_owned(), |scrub| {
        format!(
            "{}, {} found, {} repaired",
            scrub.finished,
            text::count(scrub.errors_found as usize, "error"),
            scrub.errors_repaired
        )
    });
    let mut facts = vec![
        ("Mounted", status.mountpoint.clone().unwrap_or("no".to_owned())),
        ("Code", format!("{code}{older}")),
        (
            "Space",
            format!("{} used, {} free", text::size(status.stored_bytes), text::size(status.available_bytes)),
        ),
        ("Last scrub", scrub),
    ];
    if status.stored_bytes < status.used_bytes || !matches!(&*status.compression, "" | "off") {
        let (logical, stored) = (text::size(status.used_bytes), text::size(status.stored_bytes));
        let ratio = status.used_bytes.max(1) as f64 / status.stored_bytes.max(1) as f64;
        facts.push((
            "Compression",
            format!("{}; {logical} stored in {stored} ({ratio:.2}x)", status.compression),
        ));
    }
    if status.deleted_open_bytes > 0 {
        facts.push((
            "Deleted",
            format!("{} in files that are still open", text::size(status.deleted_open_bytes)),
        ));
    }
    if status.encrypted {
        facts.push(("Encrypted", "yes".to_owned()));
    }
    if status.spare_space > 0 {
        let used = status.disks.iter().filter(|disk| disk.vacated).count();
        let held = text::size(status.spare_space_bytes);
        let disks = text::count(status.spare_space, "disk");
        let room = match status.spare_space_short_bytes {
            0 => format!("{held} held back"),
            short => format!("{} too small", text::size(short)),
        };
        facts.push(("Spare space", format!("for {disks}, {used} in use; {room}")));
    }
    if status.can_lose_domains < status.can_lose || status.disks.iter().any(|disk| disk.domain.is_some()) {
        facts.push((
            "Domains",
            format!("can lose {}; disks on one device count as one", status.can_lose_domains),
        ));
    }
    if status.snapshots + status.dataset_schedules > 0 || !matches!(&*status.snapshot_schedule, "" | "off") {
        let others = match status.dataset_schedules {
            0 => String::new(),
            count => format!(", and another in {}", text::count(count, "dataset")),
        };
        let kept = status
            .snapshot_bytes
            .map_or(String::new(), |bytes| format!(", which alone keep {}", text::size(bytes)));
        facts.push((
            "Snapshots",
            format!("{}{kept}; schedule {}{others}", status.snapshots, status.snapshot_schedule),
        ));
    }
    if status.replica {
        facts.push((
            "Replica",
            "it shows its newest snapshot, and is read-only until `regenctl promote`".to_owned(),
        ));
    }
    facts.extend(fast_line(status).map(|line| ("Fast disks", line)));
    facts.extend(status.replicas.iter().map(|replica| ("Sends to", replica_line(replica))));
    facts.extend(status.read_only.clone().map(|why| ("Read-only", why)));
    facts.extend(
        status
            .commit_stalled_seconds
            .map(|seconds| ("Stalled", format!("changes have waited {seconds} s for a commit"))),
    );
    facts.extend(status.jobs.iter().map(|job| ("Job", job_line(job))));
    let facts: Vec<Vec<String>> =
        facts.into_iter().map(|(name, value)| vec![name.to_owned(), value]).collect();
    let mut disks =
        vec![["DISK", "STATE", "SHARDS", "FREE", "READ/WRITE/CHECKSUM ERRORS"].map(String::from).to_vec()];
    disks.extend(status.disks.iter().map(disk_row));
    format!(
        "{}\n{}{}\n{}\n{}{}{}{}",
        headline(status),
        damage(status),
        next_step(status),
        table(&facts),
        table(&disks),
        drives(status),
        lost_files(status),
        warnings(status)
    )
}

/// Each warning once, after the disks that have it.
fn warnings(status: &Status) -> String {
    let mut disks = BTreeMap::<&str, Vec<&str>>::new();
    for disk in &status.disks {
        disk.warning.iter().for_each(|warning| disks.entry(warning).or_default().push(&disk.path));
    }
    let of_disks =
        disks.iter().map(|(warning, paths)| format!("\nWarning for {}: {warning}\n", paths.join(", ")));
    let ailing = status
        .troubles
        .iter()
        .filter(|trouble| {
            matches!(trouble.kind, TroubleKind::Drive | TroubleKind::Scrub | TroubleKind::NearlyFull)
        })
        .map(|trouble| &trouble.text);
    status
        .warnings
        .iter()
        .chain(ailing)
        .map(|warning| format!("\nWarning: {warning}\n"))
        .chain(of_disks)
        .collect()
}
