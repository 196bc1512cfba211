//! Retention: the log keeps what some subscriber is not done with, and the inputs keep what the log was made from.

use std::time::Duration;

use super::Node;
use crate::subscriber::Subscriber;
use crate::{Clocks, Effect, Log, Topic, Up};

impl<L: Log> Node<L> {
    /// The index of the latest released value, or of the first to come.
    pub(super) fn latest_index(&self) -> u64 {
        self.released.saturating_sub(1).max(self.log.start())
    }

    pub(super) fn backlog(&self, subscriber: &Subscriber) -> u64 {
        self.log.end().saturating_sub(subscriber.base.max(self.log.start()) + 1)
    }

    pub(super) fn slowest_subscriber(&self) -> Option<Topic> {
        let lagging = self.subscribers.iter().filter(|subscriber| self.backlog(subscriber) > 0);
        lagging.min_by_key(|s| (s.base, s.link.is_some())).map(|subscriber| subscriber.topic.clone())
    }

    pub(super) fn has_room(&mut self, values: usize, bytes: usize) -> bool {
        self.log.has_room(values, bytes) || {
            self.trim_done();
            self.log.has_room(values, bytes)
        }
    }

    /// The first released index from `from` on whose value is ahead of `clocks` on some name.
    pub(super) fn first_not_covered(&mut self, from: u64, clocks: &Clocks) -> u64 {
        let (mut low, mut high) = (from.max(self.log.start()), self.released);
        let first = low;
        // The answer is mostly near, and a read far into a backlog is a read from disk: so gallop, then bisect.
        let mut stride = Some(0);
        while low < high {
            let probe = stride.map_or(low + (high - low) / 2, |stride| (low + stride).min(high - 1));
            if self.log.read(probe).is_some_and(|value| !clocks.behind(&value.clocks)) {
                low = probe + 1;
                stride = stride.map(|stride| stride * 2 + 1);
            } else {
                (high, stride) = (probe, None);
            }
        }
        if low == first { from } else { low }
    }

    pub(super) fn trim(&mut self) {
        self.trim_done();
        if self.limits.skip_on_overflow {
            while !self.log.has_room(0, 0) && self.log.start() < self.latest_index() {
                self.drop_oldest();
            }
        }
        if !self.samples.is_empty() {
            let slowest = self.subscribers.iter().map(|subscriber| subscriber.cursor).min();
            self.samples.retain(|&index, _| slowest.is_some_and(|cursor| index >= cursor));
        }
    }

    fn trim_done(&mut self) {
        for at in 0..self.subscribers.len() {
            let Some(done) = self.subscribers[at].done.take() else { continue };
            let next = self.first_not_covered(self.subscribers[at].base + 1, &done);
            self.subscribers[at].base = next - 1;
            // During a replay the report may also cover values that are yet to be made again.
            self.subscribers[at].done = (next >= self.released).then_some(done);
        }
        let start = self.subscribers.iter().map(|subscriber| subscriber.base).fold(self.latest_index(), u64::min);
        if start > self.log.start() {
            self.log.trim(start);
            self.refused_for_room = false;
        }
    }

    /// Two slow paths into one join would each skip to wherever the log starts, and might never meet on an event. So
    /// for each power of two, the last dropped value at an odd multiple of it is kept for both of them.
    fn drop_oldest(&mut self) {
        let index = self.log.start();
        if self.subscribers.iter().any(|subscriber| subscriber.cursor <= index) {
            let level = index.trailing_zeros();
            let kept = self.samples.len();
            self.samples.retain(|sampled, _| sampled.trailing_zeros() != level);
            self.skipped += (kept - self.samples.len()) as u64;
            self.samples.extend(self.log.read(index).map(|value| (index, value)));
        }
        self.log.trim(index + 1);
    }

    /// The oldest value in the log can be made again from one value of each input, and its clocks name them all.
    pub(super) fn report_done(&mut self) {
        if self.done_deadline().is_none_or(|deadline| self.now.elapsed < deadline) {
            return;
        }
        if self.is_done_stale() {
            let start = self.log.start();
            self.done = self.log.read(start).map(|value| (start, value.clocks)).or(Some((start, Clocks::default())));
            self.inputs.iter_mut().filter_map(|input| input.link.as_mut()).for_each(|link| link.told_done = false);
        }
        self.done_told_at = Some(self.now.elapsed);
        let done = self.done.as_ref().map(|(_, clocks)| clocks);
        let live = self.inputs.iter_mut().map(|input| (input, false));
        for (input, joining) in live.chain(self.joining.iter_mut().map(|input| (input, true))) {
            let Some(link) = input.link.as_mut().filter(|link| link.subscribed && !link.told_done) else { continue };
            link.told_done = true;
            if let Some(clocks) = if joining { input.current.as_ref().map(|value| &value.clocks) } else { done } {
                self.effects.push_back(Effect::ToInput(input.topic.clone(), Up::Done(clocks.clone())));
            }
        }
    }

    fn is_done_stale(&self) -> bool {
        let start = self.log.start();
        !self.inputs.is_empty() && start < self.released && self.done.as_ref().is_none_or(|(index, _)| *index != start)
    }

    pub(super) fn done_deadline(&self) -> Option<Duration> {
        let untold = self.all_inputs().filter_map(|input| input.link.as_ref()).any(|l| l.subscribed && !l.told_done);
        let due = self.done_told_at.map_or(Duration::ZERO, |told| told + self.limits.done_interval);
        (untold || self.is_done_stale()).then_some(due)
    }
}
