//! How long the engine may put off its next turn while the apps are busy.
//!
//! With one call at a time, each value would otherwise cost a turn, a write, and a wake-up at every subscriber.

use std::time::Duration;

const SHORTEST: Duration = Duration::from_millis(10);
const LONGEST: Duration = Duration::from_millis(50);
/// A lull is at most this part of the time that the apps have been busy, so only a lasting backlog gets a long one.
const PART: u32 = 4;

/// Its times are on the node's scale.
#[derive(Default)]
pub struct Lull {
    busy_since: Option<Duration>,
    end: Duration,
}

impl Lull {
    /// Call it at each turn, with whether the apps have all the calls that they can take.
    pub fn begin(&mut self, now: Duration, busy: bool) {
        self.busy_since = busy.then(|| self.busy_since.unwrap_or(now));
        self.end = self.busy_since.map_or(now, |since| now + ((now - since) / PART).clamp(SHORTEST, LONGEST));
    }

    pub fn end(&self) -> Duration {
        self.end
    }
}

#[test]
fn a_lull_grows_with_the_backlog_and_starts_afresh_after_it() {
    let mut lull = Lull::default();
    for (now, busy, length) in
        [(0, false, 0), (100, true, 10), (180, true, 20), (900, true, 50), (901, false, 0), (902, true, 10)]
    {
        lull.begin(Duration::from_millis(now), busy);
        assert_eq!(lull.end(), Duration::from_millis(now + length), "at {now}");
    }
}
