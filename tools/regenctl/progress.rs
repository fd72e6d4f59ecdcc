//! Asking a pool for something, with a progress bar if there is a terminal.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use regenfs::internal::{Done, JobState, JobView, Location, Request, Target};

const TEMPLATE: &str =
    "{msg} [{wide_bar}] {binary_bytes}/{binary_total_bytes}  {binary_bytes_per_sec}  {eta} left";

pub fn ask(pool: &[Location], request: &Request) -> Result<Done> {
    let style = ProgressStyle::with_template(TEMPLATE)?.progress_chars("=> ");
    let mut bar = None;
    Target::find(pool)?.ask(request, &mut |job: &JobView| {
        let bar = bar.get_or_insert_with(|| {
            ProgressBar::new(0).with_style(style.clone()).with_finish(ProgressFinish::AndClear)
        });
        bar.set_length(job.bytes_total);
        bar.set_position(job.bytes_done);
        bar.set_message(if job.state == JobState::Running {
            job.kind.to_string()
        } else {
            format!("{} ({})", job.kind, job.state)
        });
    })
}
