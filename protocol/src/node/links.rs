//! Links coming and going, and the messages that arrive on them.

use super::Node;
use crate::input::{Input, InputLink};
use crate::subscriber::{Subscriber, SubscriberLink};
use crate::{Down, Effect, LinkError, Log, Now, Peer, Subscribe, Topic, Up};

impl<L: Log> Node<L> {
    /// A link is made, and replaces any earlier one to that peer. `epoch` is that of the peer's active sidecar.
    pub fn handle_link_up(&mut self, peer: &Peer, epoch: u64) -> Result<(), LinkError> {
        let fence = |known: &mut u64| {
            *known = epoch.max(*known);
            if epoch < *known { Err(LinkError::Fenced(*known)) } else { Ok(()) }
        };
        match peer {
            Peer::Input(topic) => {
                let input = find(&mut self.inputs, &mut self.joining, topic).ok_or(LinkError::NotWired)?;
                fence(&mut input.epoch)?;
                input.link = Some(InputLink::default());
                input.idle = false;
            }
            Peer::Subscriber(topic) => {
                let subscriber = self.subscribers.iter_mut().find(|s| s.topic == *topic).ok_or(LinkError::NotWired)?;
                fence(&mut subscriber.epoch)?;
                subscriber.link = Some(SubscriberLink::default());
            }
        }
        self.forget_unsent(peer);
        Ok(())
    }

    pub fn handle_link_down(&mut self, now: Now, peer: &Peer) {
        match peer {
            Peer::Input(topic) => {
                if let Some(input) = find(&mut self.inputs, &mut self.joining, topic)
                    && input.link.take().is_some()
                {
                    input.down_since = now.elapsed;
                }
            }
            Peer::Subscriber(topic) => {
                self.subscribers.iter_mut().filter(|s| s.topic == *topic).for_each(|s| s.link = None)
            }
        }
        self.forget_unsent(peer);
    }

    pub fn handle_input(&mut self, input: &str, message: Down) {
        let Some(input) = find(&mut self.inputs, &mut self.joining, input).filter(|i| i.link.is_some()) else { return };
        match message {
            Down::Value(value) => {
                self.time = self.time.max(value.stamp.time);
                input.receive(value, &self.name);
            }
            Down::Promise(stamp) => {
                self.time = self.time.max(stamp.time);
                input.promise = input.promise.max(stamp);
            }
            Down::Ancestry(names) => {
                input.ancestry = Some(names);
                self.ancestry_stale = true;
            }
            Down::Horizon(clocks) => _ = input.horizon.raise(&clocks),
            Down::Sealed(counter) => {
                input.sealed = input.received.as_ref().and_then(|v| v.clocks.get(&input.topic)) == Some(counter);
            }
            Down::Prepare(cutover) => {
                let asker = Peer::Input(input.topic.clone());
                self.join_wave(cutover, Some(asker));
            }
            Down::Settled { cutover, time } => {
                let peer = Peer::Input(input.topic.clone());
                self.hear_echo(&cutover, &peer, time);
            }
        }
    }

    pub fn handle_subscriber(&mut self, subscriber: &str, message: Up) {
        let Some(at) = self.subscribers.iter().position(|s| *s.topic == *subscriber) else { return };
        let subscriber = &mut self.subscribers[at];
        let Some(link) = &mut subscriber.link else { return };
        match message {
            Up::Subscribe(subscribe) => self.subscribe(at, *subscribe),
            Up::Credit(credit) => link.credit = link.credit.saturating_add(credit),
            // Clocks without this node's name say nothing of its values, and would seem to cover them all.
            Up::Done(clocks) if clocks.by_id(self.name.id()).is_none() => {}
            Up::Done(clocks) => {
                let own = clocks.iter().find(|(name, _)| *name.topic() == subscriber.topic);
                subscriber.confirmed = own.map(|(name, counter)| (name.clone(), counter));
                subscriber.done = Some(clocks);
            }
            Up::Order(order) => subscriber.order = order,
            Up::Want(stamp) => link.wanted = link.wanted.max(stamp),
            Up::Need => link.needing = true,
            Up::Settle(cutover) => {
                let asker = Peer::Subscriber(subscriber.topic.clone());
                self.join_wave(cutover, Some(asker));
            }
            Up::Prepared { cutover, time } => {
                let peer = Peer::Subscriber(subscriber.topic.clone());
                self.hear_echo(&cutover, &peer, time);
            }
        }
    }

    /// A new subscriber starts from the latest value.
    pub fn set_subscribers(&mut self, subscribers: &[Topic]) {
        for former in self.subscribers.extract_if(.., |s| !subscribers.contains(&s.topic)) {
            self.effects.push_back(Effect::Dismiss(former.topic));
        }
        for topic in subscribers {
            if self.subscribers.iter().all(|s| s.topic != *topic) {
                self.subscribers.push(Subscriber::new(topic.clone(), self.latest_index()));
            }
        }
    }

    fn subscribe(&mut self, at: usize, subscribe: Subscribe) {
        let Subscribe { held, sealed, waypoints, from_latest, order, time, credit } = subscribe;
        let base = self.subscribers[at].base;
        let cursor = match &held {
            Some(held) => self.first_not_covered(base, &held.clocks),
            None if from_latest => self.latest_index(),
            None => base,
        };
        let subscriber = &mut self.subscribers[at];
        (subscriber.heard, subscriber.order, subscriber.cursor) = (true, order, cursor);
        if let Some(link) = &mut subscriber.link {
            (link.subscribed, link.credit) = (true, credit);
        }
        self.time = self.time.max(time);
        self.add_waypoints(held.iter().map(|held| held.clocks.clone()).chain(waypoints));
        if let Some(held) = held {
            self.counter_held = self.counter_held.max(held.clocks.by_id(self.name.id()).unwrap_or(0));
            self.offer(held, sealed);
        }
    }

    /// What was meant for an earlier link must not reach a later one.
    fn forget_unsent(&mut self, peer: &Peer) {
        self.effects.retain(|effect| match (effect, peer) {
            (Effect::ToInput(to, _), Peer::Input(topic)) | (Effect::ToSubscriber(to, _), Peer::Subscriber(topic)) => {
                to != topic
            }
            _ => true,
        });
        self.ask_again(peer);
    }
}

fn find<'a>(inputs: &'a mut [Input], joining: &'a mut [Input], topic: &str) -> Option<&'a mut Input> {
    inputs.iter_mut().chain(joining).find(|input| *input.topic == *topic)
}
