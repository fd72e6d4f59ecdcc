//! The requests that a drive has under way, and what their progress says.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Lane;
use crate::disk::Progress;

/// A write that shows life after this long is on a slow link or medium.
const SLOW_FROM: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Running {
    requests: Vec<(Lane, Arc<Progress>)>,
    /// When a slow write last succeeded.
    slow_write: Option<Instant>,
}

fn is_slow_write(lane: Lane, until_last_sign: Duration) -> bool {
    matches!(lane, Lane::Write | Lane::Journal) && until_last_sign >= SLOW_FROM
}

impl Running {
    pub fn begin(&mut self, lane: Lane) -> Arc<Progress> {
        let progress = Progress::new();
        self.requests.push((lane, progress.clone()));
        progress
    }

    pub fn end(&mut self, progress: &Arc<Progress>) {
        self.requests.retain(|request| !Arc::ptr_eq(&request.1, progress));
    }

    pub fn note_success(&mut self, lane: Lane, took: Duration) {
        if is_slow_write(lane, took) {
            self.slow_write = Some(Instant::now());
        }
    }

    /// Asks them all to stop, so that they use the link no longer.
    pub fn abandon(&self) {
        self.on(None).for_each(Progress::abandon);
    }

    /// On one lane, or on any.
    pub fn on(&self, lane: Option<Lane>) -> impl Iterator<Item = &Progress> {
        let there = self.requests.iter().filter(move |request| lane.is_none_or(|lane| lane == request.0));
        there.map(|request| &*request.1)
    }

    /// How long ago a slow write last got further.
    pub fn since_slow_write(&self) -> Option<Duration> {
        let slow = self.requests.iter().filter_map(|(lane, progress)| {
            let silent_for = progress.silent_for();
            if is_slow_write(*lane, progress.age().saturating_sub(silent_for)) {
                Some(silent_for)
            } else {
                None
            }
        });
        slow.chain(self.slow_write.map(|ended| ended.elapsed())).min()
    }
}
