//! Flow control: values leave as far as credit allows, and credit returns as they are used.

use super::Node;
use crate::{Down, Effect, Log, Up, Value, Wait};

impl<L: Log> Node<L> {
    pub(super) fn feed_subscribers(&mut self) {
        for at in 0..self.subscribers.len() {
            if self.subscribers[at].subscribed().is_some() && self.horizon.is_some() {
                self.feed(at);
            }
        }
    }

    fn feed(&mut self, at: usize) {
        let Some(mut link) = self.subscribers[at].link.take() else { return };
        let topic = self.subscribers[at].topic.clone();
        if !std::mem::replace(&mut link.told_horizon, true) {
            let horizon = self.horizon_for(at);
            self.effects.push_back(Effect::ToSubscriber(topic.clone(), Down::Horizon(horizon)));
        }
        while link.credit > 0
            && let Some((index, value)) = self.value_from(self.subscribers[at].cursor)
        {
            let subscriber = &mut self.subscribers[at];
            subscriber.cursor = index + 1;
            subscriber.sent = subscriber.sent.max(Some(index));
            link.credit -= value.cost();
            (link.fed, link.needing) = (true, false);
            self.effects.push_back(Effect::ToSubscriber(topic.clone(), Down::Value(value)));
        }
        let has_all = self.subscribers[at].cursor == self.log.end();
        if self.stopping && self.name.is_source() && has_all && !std::mem::replace(&mut link.told_sealed, true) {
            self.effects.push_back(Effect::ToSubscriber(topic, Down::Sealed(self.counter)));
        }
        self.subscribers[at].link = Some(link);
    }

    /// The first value at or after `cursor` that is still kept.
    fn value_from(&mut self, cursor: u64) -> Option<(u64, Value)> {
        if let Some((&index, sample)) = self.samples.range(cursor..).next() {
            return Some((index, sample.clone()));
        }
        let index = cursor.max(self.log.start());
        (index < self.released).then(|| self.log.read(index)).flatten().map(|value| (index, value))
    }

    /// Whether a subscriber that has all values cannot finish with them until it gets one more.
    pub(super) fn is_needed(&self) -> bool {
        self.subscribers.iter().any(|s| s.cursor >= self.log.end() && s.subscribed().is_some_and(|link| link.needing))
    }

    pub(super) fn return_credit(&mut self) {
        let needed = self.is_needed() && self.calls.is_empty();
        let awaited = self.waiting.as_ref().and_then(Wait::input).filter(|_| self.discarded_since_cut);
        for input in self.inputs.iter_mut().chain(&mut self.joining) {
            // Dropped values are finished with only through a later cut. If the log that must supply it is full of
            // those very values, or of ones that wait for them, nothing would ever move.
            let need = input.queue.is_empty() && (input.starved || needed || awaited == Some(&input.topic));
            let Some(link) = input.link.as_mut().filter(|link| link.subscribed) else { continue };
            if link.owed > self.limits.credit / 4 {
                let credit = std::mem::take(&mut link.owed);
                self.effects.push_back(Effect::ToInput(input.topic.clone(), Up::Credit(credit)));
            }
            if need && !std::mem::replace(&mut link.needing, true) {
                self.effects.push_back(Effect::ToInput(input.topic.clone(), Up::Need));
            }
        }
    }
}
