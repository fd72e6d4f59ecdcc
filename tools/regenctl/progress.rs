//! Asking a pool for something, with a progress bar if there is a terminal.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use regenfs::internal::{Done, JobState, JobView, Location, Request, Target};

const TEMPLATE: &str =
    "{msg} [{wide_bar}] {binary_bytes}/{binary_total_bytes}  {binary_bytes_per_sec}  {eta} left";

/// It appears with the first news, and is gone when it is dropped.
#[derive(Default)]
pub struct Bar(Option<ProgressBar>);

impl Bar {
    pub fn show(&mut self, what: String, done: u64, total: u64) {
        let bar = self.0.get_or_insert_with(|| {
            let style =
                ProgressStyle::with_template(TEMPLATE).expect("the template is valid").progress_chars("=> ");
            ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear)
        });
        bar.set_length(total);
        bar.set_position(done);
        bar.set_message(what);
    }
}

pub fn ask(pool: &[Location], request: &Request) -> Result<Done> {
    follow(Target::find(pool)?, request)
}

pub fn follow(target: Target, request: &Request) -> Result<Done> {
    let mut bar = Bar::default();
    target.ask(request, &mut |job: &JobView| {
        let what = if job.state == JobState::Running {
            job.kind.to_string()
        } else {
            format!("{} ({})", job.kind, job.state)
        };
        bar.show(what, job.bytes_done, job.bytes_total);
    })
}
