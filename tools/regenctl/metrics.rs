//! `regenctl status --prometheus`.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use regenfs::internal::{
    DiskState, DiskStatus, DriveStatus, Flow, JobState, JobView, PoolState, QuotaStatus, ReplicaStatus,
    Status,
};

/// Label names and values, and the sample's value.
type MetricSample<T = u64> = (Vec<(&'static str, String)>, T);

struct MetricsPage<'a> {
    pool: &'a str,
    text: String,
}

impl MetricsPage<'_> {
    fn metric<T: Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = MetricSample<T>>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        _ = writeln!(self.text, "# HELP regenfs_{name} {help}\n# TYPE regenfs_{name} {kind}");
        for (labels, value) in samples {
            // Paths are plain text already, so they hold no line breaks.
            let label = |(name, value): &(&str, String)| {
                format!(",{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
            };
            _ = writeln!(
                self.text,
                "regenfs_{name}{{pool=\"{}\"{}}} {value}",
                self.pool,
                labels.iter().map(label).collect::<String>()
            );
        }
    }

    fn value(&mut self, name: &str, help: &str, value: impl IntoIterator<Item = u64>) {
        self.metric(name, help, value.into_iter().map(|value| (Vec::new(), value)));
    }
}

pub fn render(status: &Status) -> String {
    let mut page = MetricsPage { pool: &status.pool, text: String::new() };
    let code = format!("{} {}+{}", status.code, status.data, status.parity);
    page.metric(
        "info",
        "The pool's code and mount point.",
        [(vec![("code", code), ("mountpoint", status.mountpoint.clone().unwrap_or_default())], 1)],
    );
    let states =
        PoolState::ALL.map(|state| (vec![("state", state.to_string())], u64::from(state == status.state)));
    page.metric("state", "1 for the state that the pool is in.", states);
    page.value("can_lose", "Disks that can be lost without losing data.", [status.can_lose as u64]);
    page.value("snapshots", "Snapshots that exist.", [status.snapshots as u64]);
    page.value(
        "newest_snapshot_timestamp_seconds",
        "When the newest snapshot was taken. On a replica, that is how old its files are.",
        status.newest_snapshot_unix.map(|time| time.max(0) as u64),
    );
    page.value("snapshot_bytes", "File data that only snapshots have.", status.snapshot_bytes);
    page.value("can_lose_domains", "The same for failure domains.", [status.can_lose_domains as u64]);
    page.value(
        "spare_space_bytes",
        "File data that would fit in the spare space.",
        [status.spare_space_bytes],
    );
    page.value(
        "spare_space_short_bytes",
        "File data for which the spare space is too small.",
        [status.spare_space_short_bytes],
    );
    page.value(
        "tree_memory_bytes",
        "Memory that names and attributes need, with their reserve.",
        [status.tree_memory_bytes],
    );
    page.value(
        "tree_memory_limit_bytes",
        "The most that they may need, at which the pool is full.",
        [status.tree_memory_limit_bytes],
    );
    page.value("read_only", "1 if too few disks can be written.", [status.read_only.is_some().into()]);
    page.value(
        "commit_stalled",
        "1 if changes are not becoming durable.",
        [status.commit_stalled_seconds.is_some().into()],
    );
    page.value(
        "commit_stalled_seconds",
        "How long they have been waiting.",
        [status.commit_stalled_seconds.unwrap_or(0)],
    );
    page.value("used_bytes", "File data, before compression.", [status.used_bytes]);
    page.value("stored_bytes", "The same after compression.", [status.stored_bytes]);
    page.value("available_bytes", "File data that still fits.", [status.available_bytes]);
    page.value("reclaimable_bytes", "Dead data that compaction can give back.", [status.reclaimable_bytes]);
    page.value("degraded_segments", "Segments that lack a good shard.", [status.degraded_segments]);
    page.value("unreadable_files", "Files that cannot be read whole.", [status.unreadable_files as u64]);
    let per_dataset = |value: fn(&QuotaStatus) -> u64| {
        status.quotas.iter().map(move |quota| (vec![("dataset", quota.path.clone())], value(quota)))
    };
    page.metric(
        "dataset_quota_bytes",
        "The quota of a dataset that has one.",
        per_dataset(|quota| quota.quota),
    );
    page.metric("dataset_used_bytes", "What counts against it.", per_dataset(|quota| quota.used_bytes));
    let scrub = status.last_scrub.as_ref();
    page.value(
        "last_scrub_timestamp_seconds",
        "When the last scrub finished.",
        scrub.map(|scrub| scrub.finished_unix.max(0) as u64),
    );
    page.value(
        "last_scrub_errors",
        "Errors that the last scrub found.",
        scrub.map(|scrub| scrub.errors_found),
    );

    let path = |disk: &DiskStatus| ("disk", disk.path.clone());
    let states = |disk: &DiskStatus| {
        DiskState::ALL
            .map(|state| (vec![path(disk), ("state", state.to_string())], u64::from(state == disk.state)))
    };
    page.metric("disk_state", "1 for the state that the disk is in.", status.disks.iter().flat_map(states));
    let errors = |disk: &DiskStatus| {
        let counts =
            [("read", disk.read_errors), ("write", disk.write_errors), ("checksum", disk.checksum_errors)];
        counts.map(|(kind, count)| (vec![path(disk), ("kind", kind.to_owned())], count))
    };
    page.metric(
        "disk_errors_total",
        "Errors since the disk joined the pool, or was cleared.",
        status.disks.iter().flat_map(errors),
    );
    page.metric(
        "disk_shard_bytes",
        "Shards that belong on the disk.",
        status.disks.iter().map(|disk| (vec![path(disk)], disk.shard_bytes)),
    );
    page.metric(
        "disk_free_bytes",
        "Free space of the disk's filesystem.",
        status.disks.iter().filter_map(|disk| Some((vec![path(disk)], disk.free_bytes?))),
    );

    render_drives(&mut page, &status.disks);
    render_traffic(&mut page, &status.disks);
    render_replicas(&mut page, &status.replicas);
    render_fast_disks(&mut page, status);

    let mut jobs: Vec<&JobView> = status.jobs.iter().collect();
    jobs.dedup_by_key(|job| job.kind);
    let per_job = |value: fn(&JobView) -> u64| {
        jobs.iter().map(move |job| (vec![("kind", job.kind.to_string())], value(job)))
    };
    page.metric("job_done_bytes", "How far the job is.", per_job(|job| job.bytes_done));
    page.metric("job_size_bytes", "How far the job has to go in all.", per_job(|job| job.bytes_total));
    page.metric(
        "job_paused",
        "1 if the job is paused.",
        per_job(|job| (job.state == JobState::Paused).into()),
    );
    page.text
}

fn render_drives(page: &mut MetricsPage, disks: &[DiskStatus]) {
    let outages = disks.iter().map(|disk| (vec![("disk", disk.path.clone())], disk.past.outages));
    page.metric(
        "disk_outages_total",
        "Times that the disk has dropped out since it joined, or was cleared.",
        outages,
    );
    let mut metric = |name: &str, help: &str, value: fn(&DriveStatus) -> Option<i64>| {
        let sample = |disk: &DiskStatus, drive: &DriveStatus| {
            let names = [("device", &drive.device), ("model", &drive.model), ("serial", &drive.serial)];
            let names = names.map(|(label, name)| (label, name.clone().unwrap_or_default()));
            Some(([&[("disk", disk.path.clone())], &names[..]].concat(), value(drive)?))
        };
        // A successor may have the path of the disk that it replaces, and its drive.
        let samples =
            disks.iter().flat_map(|disk| disk.past.drives().filter_map(|drive| sample(disk, drive)));
        page.metric(&format!("drive_{name}"), help, BTreeMap::from_iter(samples));
    };
    metric(
        "ailing",
        "1 if the drive says that it fails, is hot, or has got worse since it was cleared.",
        |drive| Some(drive.ailment.is_some().into()),
    );
    metric("healthy", "1 if it passes its own health check.", |drive| {
        drive.smart.as_ref()?.healthy.map(i64::from)
    });
    metric("temperature_celsius", "When it was last asked.", |drive| {
        drive.smart.as_ref()?.temperature_celsius
    });
    metric("reallocated_sectors", "Sectors that it has replaced.", |drive| {
        drive.smart.as_ref()?.reallocated_sectors?.try_into().ok()
    });
    metric("pending_sectors", "Sectors that it cannot read.", |drive| {
        drive.smart.as_ref()?.pending_sectors?.try_into().ok()
    });
    metric("media_errors", "What an NVMe drive counts in their place.", |drive| {
        drive.smart.as_ref()?.media_errors?.try_into().ok()
    });
}

fn render_fast_disks(page: &mut MetricsPage, status: &Status) {
    let fast = || status.disks.iter().filter(|disk| disk.fast);
    if fast().next().is_none() {
        return;
    }
    let mut plain = |name: &str, help: &str, value: u64| page.metric(name, help, [(Vec::new(), value)]);
    plain("undrained_bytes", "File data that only fast disks have.", status.undrained_bytes);
    let since = status.undrained_since_unix.unwrap_or(0).max(0) as u64;
    plain("undrained_since_timestamp_seconds", "Since when they alone have any change, or 0.", since);
    plain("drain_seconds", "How long they may.", status.drain_seconds.into());
    plain(
        "fast_disks_missing",
        "1 if the files are those of the last drain.",
        status.as_of_unix.is_some().into(),
    );
    let cached = fast().map(|disk| (vec![("disk", disk.path.clone())], disk.cached_bytes));
    page.metric("disk_cached_bytes", "Copies for reading on a fast disk.", cached);
}

/// Of pools that take turns in one place, the one that was there last.
fn render_replicas(page: &mut MetricsPage, replicas: &[ReplicaStatus]) {
    let present = replicas.iter().filter(|replica| !replica.displaced);
    let by_place: BTreeMap<&str, &ReplicaStatus> =
        present.map(|replica| (&*replica.place, replica)).collect();
    let mut metric = |name: &str, help: &str, value: fn(&ReplicaStatus) -> Option<u64>| {
        let sample =
            |replica: &&ReplicaStatus| Some((vec![("place", replica.place.clone())], value(replica)?));
        page.metric(&format!("replica_{name}"), help, by_place.values().filter_map(sample));
    };
    metric("last_success_timestamp_seconds", "When a run to the replica last ended well, or 0.", |replica| {
        Some(replica.last_success_unix.unwrap_or(0).max(0) as u64)
    });
    metric("failing", "1 if the last run failed.", |replica| Some(replica.last_error.is_some().into()));
    metric("behind", "1 if files have changed since its newest snapshot.", |replica| {
        Some(replica.behind.into())
    });
    metric("files_left_out", "Damaged files that its newest snapshot lacks.", |replica| {
        Some(replica.files_left_out.into())
    });
    metric("healthy", "1 if it was healthy when it was last seen.", |replica| replica.healthy.map(u64::from));
    metric("can_lose", "Disks that it could lose then.", |replica| replica.can_lose.map(u64::from));
    metric("available_bytes", "File data that still fitted then.", |replica| replica.available_bytes);
    metric("stored_bytes", "File data that it had then, after compression.", |replica| replica.stored_bytes);
}

fn render_traffic(page: &mut MetricsPage, disks: &[DiskStatus]) {
    fn per_flow<T>(disks: &[DiskStatus], value: fn(Flow) -> T) -> impl Iterator<Item = MetricSample<T>> {
        disks.iter().flat_map(move |disk| {
            [("read", disk.io.read), ("write", disk.io.write)].map(|(kind, flow)| {
                (vec![("disk", disk.path.clone()), ("kind", kind.to_owned())], value(flow))
            })
        })
    }
    let labels = |disk: &DiskStatus| vec![("disk", disk.path.clone())];
    page.metric(
        "disk_io_bytes_total",
        "Bytes read and written since the mount.",
        per_flow(disks, |flow| flow.bytes),
    );
    page.metric(
        "disk_io_requests_total",
        "The requests for those bytes.",
        per_flow(disks, |flow| flow.requests),
    );
    page.metric(
        "disk_io_seconds_total",
        "The time that the disk took for them.",
        per_flow(disks, |flow| flow.seconds),
    );
    page.metric(
        "disk_queue",
        "Requests that wait for the disk or run on it.",
        disks.iter().map(|disk| (labels(disk), disk.io.queue)),
    );
    page.metric(
        "disk_queue_seconds_total",
        "The time that requests have waited and run. Its rate is the mean length of the queue.",
        disks.iter().map(|disk| (labels(disk), disk.io.queue_seconds)),
    );
}
