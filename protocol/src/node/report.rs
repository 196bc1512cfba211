//! The node's account of itself.

use std::time::Duration;

use super::Node;
use crate::input::Input;
use crate::{InputStatus, Log, Now, Status, SubscriberStatus, Wait};

impl<L: Log> Node<L> {
    pub fn status(&self, now: Now) -> Status {
        let mut sources: Vec<_> =
            self.ancestry.iter().flatten().filter(|name| name.is_source()).map(|name| name.topic().clone()).collect();
        sources.sort();
        let live = self.inputs.iter().map(|input| input_status(input, false, now));
        let subscribers = self.subscribers.iter().map(|subscriber| SubscriberStatus {
            topic: subscriber.topic.clone(),
            linked: subscriber.link.is_some(),
            unsent: self.log.end().saturating_sub(subscriber.cursor.max(self.log.start())),
            backlog: self.backlog(subscriber),
        });
        Status {
            wiring: self.wiring.clone(),
            rewiring: self.change.is_some(),
            passing: self.cutovers.iter().any(|cutover| cutover.topic != *self.topic()),
            counter: self.counter.max(self.counter_held),
            available: self.available,
            sources,
            contested: self.contested && self.ancestry.is_some(),
            ordered: self.is_ordered(),
            waiting: self.wait(),
            inputs: live.chain(self.joining.iter().map(|input| input_status(input, true, now))).collect(),
            subscribers: subscribers.collect(),
            calls: self.calls.len(),
            emitted: self.emitted,
            skipped: self.skipped,
        }
    }

    fn wait(&self) -> Option<Wait> {
        if self.barrier.is_some() {
            let unexplored = self.inputs.iter().find(|input| input.ancestry.is_none());
            let unheard = self.subscribers.iter().find(|subscriber| !subscriber.heard);
            let first_value = unexplored.map(|input| Wait::FirstValue { input: input.topic.clone() });
            return first_value.or(unheard.map(|subscriber| Wait::Barrier { subscriber: subscriber.topic.clone() }));
        }
        if self.name.is_source() && !self.limits.skip_on_overflow && (self.refused_for_room || !self.log.has_room(1, 0))
        {
            return self.slowest_subscriber().map(|subscriber| Wait::Room { subscriber });
        }
        self.waiting.clone()
    }

    pub(super) fn time_waits(&mut self) {
        let awaited = self.waiting.as_ref().and_then(Wait::input);
        for input in self.inputs.iter_mut().chain(&mut self.joining) {
            if awaited == Some(&input.topic) {
                input.waiting_since.get_or_insert(self.now.elapsed);
            } else if let Some(since) = input.waiting_since.take() {
                input.waited += self.now.elapsed.saturating_sub(since);
            }
        }
    }
}

fn input_status(input: &Input, joining: bool, now: Now) -> InputStatus {
    let waiting = input.waiting_since.map_or(Duration::ZERO, |since| now.elapsed.saturating_sub(since));
    InputStatus {
        topic: input.topic.clone(),
        linked: input.link.is_some(),
        joining,
        queued: input.queue.len(),
        waiting_millis: waiting.as_millis() as u64,
        waited_millis: (input.waited + waiting).as_millis() as u64,
    }
}
