//! `regenctl iostat`.

use std::io::Write;
use std::time::Duration;

use anyhow::{Result, bail};
use regenfs::internal::{DiskTraffic, Done, Flow, Location, Request, Traffic, text};
use serde_json::{Value, json};

use crate::output::{Exit, Output, UNEXPECTED, table};
use crate::progress;

#[derive(Default)]
struct Sample {
    /// Since the mount.
    at: Duration,
    disks: Vec<DiskTraffic>,
}

fn sample(pool: &[Location]) -> Result<Sample> {
    match progress::ask(pool, &Request::Traffic)? {
        Done::Traffic(at, disks) => Ok(Sample { at, disks }),
        _ => bail!(UNEXPECTED),
    }
}

/// Reads or writes, over one span of time.
struct Rates {
    bytes: f64,
    requests: f64,
    /// Seconds for a request, if there was any.
    latency: Option<f64>,
}

impl Rates {
    fn between(before: Flow, after: Flow, seconds: f64) -> Rates {
        let requests = after.requests.saturating_sub(before.requests) as f64;
        Rates {
            bytes: after.bytes.saturating_sub(before.bytes) as f64 / seconds,
            requests: requests / seconds,
            latency: (requests > 0.0).then(|| (after.seconds - before.seconds) / requests),
        }
    }

    fn cells(&self) -> [String; 3] {
        let latency = self.latency.map_or("-".to_owned(), |seconds| format!("{:.2} ms", seconds * 1e3));
        [format!("{}/s", text::size(self.bytes as u64)), format!("{:.1}", self.requests), latency]
    }
}

fn report(before: &Sample, after: &Sample) -> Output {
    let seconds = (after.at - before.at).as_secs_f64().max(1e-6);
    let titles = ["DISK", "READ", "READS/S", "LATENCY", "WRITE", "WRITES/S", "LATENCY", "QUEUE"];
    let mut rows = vec![titles.map(String::from).to_vec()];
    let mut disks: Vec<Value> = Vec::new();
    for DiskTraffic { id, path, traffic } in &after.disks {
        let earlier =
            before.disks.iter().find(|disk| disk.id == *id).map_or(Traffic::default(), |disk| disk.traffic);
        let read = Rates::between(earlier.read, traffic.read, seconds);
        let write = Rates::between(earlier.write, traffic.write, seconds);
        let queue = (traffic.queue_seconds - earlier.queue_seconds).max(0.0) / seconds;
        rows.push([&[path.clone()][..], &read.cells(), &write.cells(), &[format!("{queue:.2}")]].concat());
        disks.push(json!({
            "path": path,
            "read_bytes_per_second": read.bytes,
            "reads_per_second": read.requests,
            "read_latency_seconds": read.latency,
            "write_bytes_per_second": write.bytes,
            "writes_per_second": write.requests,
            "write_latency_seconds": write.latency,
            "queue": queue,
            "io": traffic,
        }));
    }
    Output { text: table(&rows), json: json!({ "seconds": seconds, "disks": disks }), exit: Exit::Done }
}

/// With `every` it prints as it goes, as text if `talkative` and else as one line of JSON for each report.
pub fn run(
    pool: &[Location],
    every: Option<Duration>,
    count: Option<u64>,
    talkative: bool,
) -> Result<Output> {
    let mut last = sample(pool)?;
    let Some(every) = every else { return Ok(report(&Sample::default(), &last)) };
    for _ in 0..count.unwrap_or(u64::MAX) {
        std::thread::sleep(every);
        let now = sample(pool)?;
        // The pool has been mounted again.
        if now.at < last.at {
            last = Sample::default();
        }
        let Output { text, json, .. } = report(&last, &now);
        if writeln!(std::io::stdout(), "{}", if talkative { text } else { json.to_string() }).is_err() {
            break;
        }
        last = now;
    }
    Ok(Output::nothing())
}
