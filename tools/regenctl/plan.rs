//! `regenctl plan`: the codes that fit a number of disks, costed from their real repair plans.

use anyhow::Result;
use regenfs::internal::{Costs, Kind, survey};
use serde::Serialize;
use serde_json::json;

use crate::cli::default_parity;
use crate::output::{Exit, Output, table};

/// Reads and transfers are in shards per shard rebuilt.
#[derive(Serialize)]
struct Row {
    name: Kind,
    planes: usize,
    storage_overhead: f64,
    usable_disks: f64,
    can_lose: usize,
    read_data: f64,
    read_parity: f64,
    read_mean: f64,
    transferred: f64,
    /// Requests to each helper, averaged over the lost shards, and the most for any.
    runs: f64,
    max_runs: usize,
}

fn row(costs: &Costs) -> Row {
    let (shape, all) = (costs.shape, &costs.repairs[..]);
    let (data, parity) = all.split_at(shape.data);
    Row {
        name: costs.spec.kind,
        planes: shape.planes,
        storage_overhead: shape.overhead(),
        usable_disks: shape.shards() as f64 / shape.overhead(),
        can_lose: shape.parity,
        read_data: costs.mean(data, |repair| repair.planes_read),
        read_parity: costs.mean(parity, |repair| repair.planes_read),
        read_mean: costs.mean(all, |repair| repair.planes_read),
        transferred: costs.mean(all, |repair| repair.planes_transferred),
        runs: all.iter().map(|repair| repair.requests as f64 / repair.helpers as f64).sum::<f64>()
            / all.len() as f64,
        max_runs: all.iter().map(|repair| repair.requests.div_ceil(repair.helpers)).max().unwrap_or(0),
    }
}

pub fn run(disks: usize, parity: Option<usize>) -> Result<Output> {
    let parity = parity.unwrap_or(default_parity(disks));
    let data = disks.saturating_sub(parity);
    let codes = survey(data, parity)?;
    let auto = Costs::best(&codes).map(|best| best.spec.kind);
    let rows: Vec<Row> = codes.iter().map(row).collect();
    let bound = (disks - 1) as f64 / parity as f64;
    let mut lines = vec![
        ["CODE", "USABLE", "SURVIVES", "READ DATA", "READ PARITY", "TRANSFERRED", "RUNS", "PLANES"]
            .map(String::from)
            .to_vec(),
    ];
    lines.extend(rows.iter().map(|row| {
        let mut cells = vec![
            row.name.to_string(),
            format!("{:.0}%", 100.0 / row.storage_overhead),
            row.can_lose.to_string(),
        ];
        cells.extend([row.read_data, row.read_parity, row.transferred].map(|cost| format!("{cost:.2}")));
        cells.extend([
            format!("{:.1}", row.runs),
            row.planes.to_string(),
            if Some(row.name) == auto { "<- auto" } else { "" }.to_owned(),
        ]);
        cells
    }));
    let text = format!(
        "{disks} disks as {data} data + {parity} parity\n\n{}\n\
         READ is the disks' worth that rebuilding one data or parity disk reads. No code that keeps\n\
         {:.0}% usable can go below the cut-set bound, {bound:.2}. TRANSFERRED is what is left of it with\n\
         `rebuild --minimize transfer`, which reads no less. RUNS is requests to each helper a segment.\n",
        table(&lines),
        100.0 * data as f64 / disks as f64,
    );
    let json = json!({ "disks": disks, "data": data, "parity": parity, "cut_set_bound": bound, "codes": rows, "auto": auto });
    Ok(Output { text, json, exit: Exit::Done })
}
