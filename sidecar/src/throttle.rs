//! Keeps a fault that repeats from flooding the log.

use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(10);

/// Lets a line into the log at once, and then at intervals.
#[derive(Default)]
pub struct Throttle {
    last: Option<Instant>,
    withheld: u64,
}

impl Throttle {
    pub fn warn(&mut self, line: std::fmt::Arguments<'_>) {
        if self.last.is_some_and(|last| last.elapsed() < INTERVAL) {
            self.withheld += 1;
            return;
        }
        self.last = Some(Instant::now());
        match std::mem::take(&mut self.withheld) {
            0 => tracing::warn!("{line}"),
            more => tracing::warn!("{line} (and {more} more since the last such line)"),
        }
    }
}
