//! The agreed order: demanded by contested joins and by cut-overs, and kept by promises.

use std::time::Duration;

use super::Node;
use crate::{Down, Effect, Log, Stamp, Up, Wait};

impl<L: Log> Node<L> {
    /// Whether the node takes its cuts in the order of their stamps.
    pub(super) fn is_ordered(&self) -> bool {
        !self.cutovers.is_empty() || self.subscribers.iter().any(|subscriber| subscriber.order)
    }

    pub(super) fn demands_order(&self) -> bool {
        self.contested || self.is_ordered()
    }

    pub(super) fn demand_order(&mut self) {
        let order = self.demands_order();
        for input in self.inputs.iter_mut().chain(&mut self.joining) {
            if let Some(link) = input.subscribed().filter(|link| link.order != order) {
                link.order = order;
                self.effects.push_back(Effect::ToInput(input.topic.clone(), Up::Order(order)));
            }
        }
    }

    /// Only a link that is down makes an input idle. A slow input is waited for.
    pub(super) fn mark_idle_inputs(&mut self) {
        for input in self.inputs.iter_mut().chain(&mut self.joining) {
            input.idle |= input.link.is_none() && self.now.elapsed >= input.down_since + self.limits.idle;
        }
    }

    pub(super) fn idle_deadline(&self) -> Option<Duration> {
        let down = self.all_inputs().filter(|input| input.link.is_none() && !input.idle);
        down.map(|input| input.down_since + self.limits.idle).min()
    }

    /// Succeeds when no input with an empty queue can still bring a value earlier than `stamp`, and asks those that can.
    pub(super) fn await_promises(&mut self, stamp: Stamp, with_joining: bool) -> Result<(), Wait> {
        // One question covers everything that is queued, so a quiet source costs a round trip for each burst.
        let queued = self.inputs.iter().filter_map(|input| input.queue.back()).map(|value| value.stamp);
        let ask = queued.fold(stamp, Stamp::max);
        let mut outcome = Ok(());
        for input in self.inputs.iter_mut().chain(self.joining.iter_mut().filter(|_| with_joining)) {
            if input.idle || !input.queue.is_empty() || input.promise >= stamp {
                continue;
            }
            if let Some(link) = input.subscribed().filter(|link| link.asked < ask) {
                link.asked = ask;
                self.effects.push_back(Effect::ToInput(input.topic.clone(), Up::Want(ask)));
            }
            if outcome.is_ok() || input.link.is_none() {
                outcome = Err(Wait::Promise { input: input.topic.clone() });
            }
        }
        outcome
    }

    pub(super) fn answer_wants(&mut self) {
        let links = self.subscribers.iter().filter_map(|subscriber| subscriber.subscribed());
        let wanted = links.filter(|link| link.wanted > link.promised).map(|link| link.wanted).max();
        if self.barrier.is_some() || (wanted.is_none() && !self.is_ordered()) {
            return;
        }
        if let Some(wanted) = wanted {
            self.time = self.time.max(wanted.time);
            // The answers arrive as promises, which raise this node's own.
            _ = self.await_promises(wanted, false);
        }
        let promise = self.promise();
        for subscriber in self.subscribers.iter_mut().filter(|subscriber| subscriber.cursor >= self.released) {
            let Some(link) = subscriber.link.as_mut().filter(|link| link.subscribed) else { continue };
            let rides = std::mem::take(&mut link.fed) && subscriber.order;
            if promise > link.promised && (rides || link.wanted > link.promised) {
                link.promised = promise;
                self.effects.push_back(Effect::ToSubscriber(subscriber.topic.clone(), Down::Promise(promise)));
            }
        }
    }

    /// The earliest stamp that a value not yet released can have.
    fn promise(&mut self) -> Stamp {
        if self.last_cut.is_none() {
            return Stamp::default();
        }
        let unreleased = (self.released < self.log.end())
            .then(|| self.log.read(self.released).map_or_else(Stamp::default, |value| value.stamp));
        let inputs = (0..self.inputs.len()).filter(|&at| !self.is_stranded(at)).map(|at| self.inputs[at].next_stamp());
        let bounds = inputs.chain(unreleased).chain(self.calls.first_stamp()).chain(self.cutover_stamp());
        bounds.fold(Stamp::after(self.time), Stamp::min)
    }
}
