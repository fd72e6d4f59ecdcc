//! `regenctl plan`: the layouts and codes that fit a number of disks, costed from their real repair plans.

use anyhow::{Error, Result, bail};
use regenfs::internal::{Costs, Kind, MAX_MEMBERS, MAX_SHARDS, check_layout, survey, text};
use serde::Serialize;
use serde_json::json;

use crate::cli::{Plan, default_parity};
use crate::layouts::{self, Hardware, Layout, RATE};
use crate::output::{Exit, Output, table};

/// Reads and transfers are in shards per shard rebuilt.
#[derive(Serialize)]
struct PlanRow {
    name: Kind,
    planes: usize,
    storage_overhead: f64,
    usable_disks: f64,
    can_lose: usize,
    read_data: f64,
    read_parity: f64,
    read_mean: f64,
    transferred: f64,
    /// What crosses the network if all disks are on other machines, with the default repair.
    network_data: f64,
    network_parity: f64,
    network_mean: f64,
    /// Requests to each helper, averaged over the lost shards, and the most for any.
    runs: f64,
    max_runs: usize,
    rebuild_hours: Option<f64>,
}

fn row(costs: &Costs, hardware: Hardware) -> PlanRow {
    let (shape, all) = (costs.shape, &costs.repairs[..]);
    let (data, parity) = all.split_at(shape.data);
    PlanRow {
        name: costs.spec.kind,
        planes: shape.planes,
        storage_overhead: shape.overhead(),
        usable_disks: hardware.usable_disks(costs),
        can_lose: shape.parity,
        read_data: costs.mean(data, |repair| repair.planes_read),
        read_parity: costs.mean(parity, |repair| repair.planes_read),
        read_mean: costs.mean(all, |repair| repair.planes_read),
        transferred: costs.mean(all, |repair| repair.planes_transferred),
        network_data: costs.mean(data, |repair| repair.planes_sent),
        network_parity: costs.mean(parity, |repair| repair.planes_sent),
        network_mean: costs.mean(all, |repair| repair.planes_sent),
        runs: all.iter().map(|repair| repair.requests as f64 / repair.helpers as f64).sum::<f64>()
            / all.len() as f64,
        max_runs: all.iter().map(|repair| repair.requests.div_ceil(repair.helpers)).max().unwrap_or(0),
        rebuild_hours: hardware.rebuild_hours(costs),
    }
}

fn heading(names: &[&str], hardware: Hardware) -> Vec<String> {
    names.iter().copied().chain(hardware.largest().map(|_| "HOURS")).map(String::from).collect()
}

fn hours(hours: Option<f64>) -> Option<String> {
    hours.map(|hours| format!("{hours:.1}"))
}

fn code_table(rows: &[PlanRow], auto: Option<Kind>, hardware: Hardware) -> String {
    let names = [
        "CODE",
        "USABLE",
        "SURVIVES",
        "READ DATA",
        "READ PARITY",
        "NETWORK",
        "TRANSFERRED",
        "RUNS",
        "PLANES",
    ];
    let line = |row: &PlanRow| {
        let usable = 100.0 * row.usable_disks / hardware.disks as f64;
        let mut cells = vec![row.name.to_string(), format!("{usable:.0}%"), row.can_lose.to_string()];
        cells.extend(
            [row.read_data, row.read_parity, row.network_mean, row.transferred]
                .map(|cost| format!("{cost:.2}")),
        );
        cells.extend([format!("{:.1}", row.runs), row.planes.to_string()]);
        cells.extend(hours(row.rebuild_hours));
        cells.extend((Some(row.name) == auto).then(|| "<- auto".to_owned()));
        cells
    };
    table(&[heading(&names, hardware)].into_iter().chain(rows.iter().map(line)).collect::<Vec<_>>())
}

fn layout_table(layouts: &[Layout], hardware: Hardware) -> String {
    let line = |layout: &Layout| {
        let share = format!("{:.0}%", 100.0 * layout.usable_disks / hardware.disks as f64);
        let mut cells = vec![
            format!("--data {} --parity {} --spare-space {}", layout.data, layout.parity, layout.spare_space),
            layout.code.to_string(),
            layout.usable_bytes.map_or(share.clone(), |bytes| format!("{}, {share}", text::size(bytes))),
            layout.can_lose.to_string(),
        ];
        cells.extend(hours(layout.rebuild_hours));
        cells.extend(layout.one_more_disk_bytes.map(text::size));
        cells
    };
    let mut heading = heading(&["LAYOUT", "CODE", "USABLE", "SURVIVES"], hardware);
    heading.extend(hardware.largest().map(|size| format!("ONE MORE OF {} ADDS", text::size(size))));
    table(&[heading].into_iter().chain(layouts.iter().map(line)).collect::<Vec<_>>())
}

pub fn run(plan: &Plan) -> Result<Output> {
    let listed = plan.disk_size.as_ref().map_or(&[][..], |sizes| &sizes.0);
    let (disks, spare_space) = (plan.disks.unwrap_or(listed.len()), usize::from(plan.spare_space));
    if listed.len() > 1 && listed.len() != disks {
        bail!("--disks says {disks}, and --disk-size has {} sizes; leave out --disks", listed.len());
    }
    if disks > MAX_MEMBERS {
        bail!(
            "a pool has at most {MAX_MEMBERS} disks, and a segment at most {MAX_SHARDS} shards; plan for fewer"
        );
    }
    if disks < 2 {
        bail!(
            "a pool has at least 2 disks; plan for more, with --disks N or a list such as --disk-size 4T,8T,8T"
        );
    }
    let sizes = if let [each] = listed { vec![*each; disks] } else { listed.to_vec() };
    let hardware = Hardware { disks, spare_space, sizes: &sizes };
    let parity =
        plan.parity.unwrap_or(default_parity(disks).min(disks.saturating_sub(plan.data.unwrap_or(0))).max(1));
    let data =
        plan.data.unwrap_or(disks.saturating_sub(spare_space).min(MAX_SHARDS).saturating_sub(parity).max(1));
    let codes = survey(data, parity)?;
    check_layout(&vec![1; disks], spare_space, data, parity).map_err(Error::msg)?;
    let auto = Costs::best(&codes).map(|best| best.spec.kind);
    let rows: Vec<PlanRow> = codes.iter().map(|costs| row(costs, hardware)).collect();
    let layouts = layouts::around(hardware, (data, parity))?;
    let bound = (data + parity - 1) as f64 / parity as f64;
    let of_hours = match hardware.largest() {
        Some(_) => format!(
            "HOURS is the time until a full, idle pool has its redundancy back, by calculation for hard disks of\n\
             {:.0} MB/s. Without spare space, it begins only when a new disk is there.\n",
            RATE / 1e6
        ),
        None => "With --disk-size, this also shows the hours until redundancy is back.\n".to_owned(),
    };
    let text = format!(
        "{disks} disks as {data} data + {parity} parity\n\n{}\n\
         READ is the disks' worth that rebuilding one data or parity disk reads. No code that stores\n\
         as little can go below the cut-set bound, {bound:.2}. NETWORK is what disks over ssh send for\n\
         it on average, and TRANSFERRED the same with `rebuild --minimize transfer`. RUNS is requests to\n\
         each helper a segment.\n\n\
         Layouts for {disks} disks, as flags of `regenctl create`\n\n{}\n{of_hours}",
        code_table(&rows, auto, hardware),
        layout_table(&layouts, hardware),
    );
    let json = json!({
        "disks": disks, "data": data, "parity": parity, "spare_space": spare_space, "disk_sizes": sizes,
        "cut_set_bound": bound, "codes": rows, "auto": auto, "layouts": layouts,
    });
    Ok(Output { text, json, exit: Exit::Done })
}
