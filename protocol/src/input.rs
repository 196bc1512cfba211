//! A node's end of the link to one input.

use std::collections::VecDeque;
use std::time::Duration;

use crate::{Clocks, Name, Stamp, Topic, Value};

#[derive(Debug, Default)]
pub(crate) struct Input {
    pub topic: Topic,
    pub epoch: u64,
    /// `None` while the link is down.
    pub link: Option<InputLink>,
    pub down_since: Duration,
    /// The agreed order goes on without this input.
    pub idle: bool,
    pub ancestry: Option<Vec<Name>>,
    pub horizon: Clocks,

    /// The value in the last cut.
    pub current: Option<Value>,
    pub queue: VecDeque<Value>,
    pub queued_cost: i64,
    /// The last value that was not a repeat, used or not.
    pub received: Option<Value>,
    pub sealed: bool,
    pub promise: Stamp,
    /// A value was dropped that the input cannot know to be finished with until a later one is used.
    pub starved: bool,

    pub waiting_since: Option<Duration>,
    pub waited: Duration,
}

/// What has been said on the present link, and is to be said again on the next.
#[derive(Debug, Default)]
pub(crate) struct InputLink {
    pub subscribed: bool,
    pub order: bool,
    pub asked: Stamp,
    pub needing: bool,
    pub told_done: bool,
    /// Credit that is free again, and not yet returned.
    pub owed: i64,
}

impl Input {
    pub fn new(topic: Topic, now: Duration) -> Self {
        Self { topic, down_since: now, ..Self::default() }
    }

    /// The link, once it may carry more than `Subscribe`.
    pub fn subscribed(&mut self) -> Option<&mut InputLink> {
        self.link.as_mut().filter(|link| link.subscribed)
    }

    /// Queues a value, unless it repeats an earlier one or stems from `own`.
    pub fn receive(&mut self, value: Value, own: &Name) {
        if let Some(link) = &mut self.link {
            link.needing = false;
        }
        if let Some(last) = self.received.as_ref().filter(|last| !value.clocks.follows(&last.clocks)) {
            // A replay through other cuts than before gives values that are neither behind nor ahead.
            self.starved |= last.clocks.behind(&value.clocks);
            return self.repay(value.cost());
        }
        self.sealed = false;
        self.received = Some(value.clone());
        // Left over from before an edge was reversed.
        if value.clocks.by_id(own.id()).is_some() {
            self.starved = true;
            return self.repay(value.cost());
        }
        self.queued_cost += value.cost();
        self.queue.push_back(value);
    }

    /// The value that `steps` steps along the queue lead to.
    pub fn at(&self, steps: usize) -> Option<&Value> {
        match steps {
            0 => self.current.as_ref(),
            _ => self.queue.get(steps - 1),
        }
    }

    pub fn step(&mut self, steps: usize) {
        if let Some(value) = self.take(steps) {
            self.current = Some(value);
            self.starved = false;
        }
    }

    /// Drops values that no cut can use.
    pub fn discard(&mut self, count: usize) {
        self.starved |= self.take(count).is_some();
    }

    /// The earliest stamp that the input's next value can have.
    pub fn next_stamp(&self) -> Stamp {
        self.queue.front().map_or(self.promise, |head| head.stamp)
    }

    fn take(&mut self, count: usize) -> Option<Value> {
        let mut last = None;
        for _ in 0..count.min(self.queue.len()) {
            last = self.queue.pop_front();
            let cost = last.as_ref().map_or(0, Value::cost);
            self.queued_cost -= cost;
            self.repay(cost);
        }
        last
    }

    fn repay(&mut self, cost: i64) {
        if let Some(link) = self.subscribed() {
            link.owed += cost;
        }
    }
}
