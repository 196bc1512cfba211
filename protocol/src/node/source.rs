//! Publishing, and how a source finds its counter and its value when it starts.

use bytes::Bytes;

use super::Node;
use crate::{Accepted, Clocks, Content, Log, Now, PublishError, Stamp, Trace, Value, counter_after};

/// What a starting source has to go on besides its log.
#[derive(Debug)]
pub(super) struct Origin {
    new: bool,
    initial: Option<Bytes>,
    /// The newest of its values that a subscriber has offered and that is not yet considered.
    offer: Option<Offer>,
    /// Offers below this counter are old news. A leap leaves it behind until the next publish, so that a subscriber
    /// that comes late can still hand back a better value.
    known: u64,
    /// The counters of the values that this run has made up or adopted.
    made: Vec<u64>,
}

#[derive(Debug)]
struct Offer {
    counter: u64,
    sealed: bool,
    value: Value,
}

impl Origin {
    pub fn new(new: bool, initial: Option<Bytes>) -> Self {
        Self { new, initial, offer: None, known: 0, made: Vec::new() }
    }
}

impl<L: Log> Node<L> {
    /// Appends all of the events to the log, or none.
    pub fn publish(
        &mut self,
        now: Now,
        events: impl ExactSizeIterator<Item = (Bytes, Trace)> + Clone,
    ) -> Result<Accepted, PublishError> {
        if !self.target_wiring().is_source() {
            return Err(PublishError::NotSource);
        }
        if self.stopping {
            return Err(PublishError::Stopping);
        }
        if self.barrier.is_some() || self.change.is_some() || self.last_cut.is_none() {
            return Err(PublishError::Starting);
        }
        let bytes = events.clone().map(|(json, _)| json.len()).sum();
        if !self.limits.skip_on_overflow && !self.has_room(events.len(), bytes) && self.log.end() - self.log.start() > 1
        {
            self.refused_for_room = true;
            return Err(PublishError::Full(self.slowest_subscriber()));
        }
        (self.now, self.refused_for_room) = (now, false);
        let names = self.last_cut.as_ref().map(|clocks| clocks.names().clone()).unwrap_or_default();
        for (json, trace) in events {
            self.counter += 1;
            let clocks = Clocks::copied(names.clone(), &[self.counter]).unwrap_or_else(|| self.own_clocks());
            let stamp = self.next_stamp();
            self.emit(Value { clocks, stamp, content: Content::Json(json), trace });
        }
        self.origin.known = self.counter + 1;
        Ok(Accepted { counter: self.counter, end: self.log.end() })
    }

    fn next_stamp(&mut self) -> Stamp {
        self.time = self.time.saturating_add(1).max(self.now.wall);
        Stamp { time: self.time, origin: self.name.id() }
    }

    /// Resumes from a source's log. Any other log is soft state, which the replay makes again.
    pub(super) fn open_log(&mut self) {
        let (start, end) = (self.log.start(), self.log.end());
        if start == end {
            return;
        }
        let last = self.log.read(end - 1).filter(|last| self.name.is_source() && last.is_published());
        let Some((counter, last)) = last.and_then(|last| Some((last.clocks.by_id(self.name.id())?, last))) else {
            return self.log.trim(end);
        };
        self.time = last.stamp.time;
        if counter < self.wiring.counter {
            // The service was rewired or made again since, and may have counted on without this log.
            self.log.trim(end);
            return self.offer(last, false);
        }
        self.counter = counter;
        self.origin.known = counter + 1;
        self.horizon = Some(last.clocks.clone());
        self.arrive_at(last.clocks.clone());
        self.show(last);
    }

    pub(super) fn offer(&mut self, value: Value, sealed: bool) {
        if self.name.is_source()
            && let Some(counter) = value.clocks.by_id(self.name.id())
            && counter >= self.origin.known
            && !self.origin.made.contains(&counter)
            && self.origin.offer.as_ref().is_none_or(|best| (counter, sealed) > (best.counter, best.sealed))
        {
            self.origin.offer = Some(Offer { counter, sealed, value });
        }
    }

    /// Gives a source that has no log, or an older one than its subscribers have seen, a value to start from.
    pub(super) fn recover_source(&mut self) {
        let first = self.last_cut.is_none();
        let offer = self.origin.offer.take();
        if !self.name.is_source() || (!first && offer.is_none()) {
            return;
        }
        let leap = |seen: u64| counter_after(seen.max(self.counter), self.now.wall);
        let counter = match &offer {
            None if self.origin.new => self.counter,
            None => leap(0),
            Some(offer) if first && offer.sealed && offer.counter >= self.counter => offer.counter,
            Some(offer) => leap(offer.counter),
        };
        self.origin.known = offer.as_ref().map_or(0, |offer| offer.counter + 1);
        let content = offer.map(|offer| offer.value.content).or_else(|| self.origin.initial.clone().map(Content::Json));
        self.origin.made.push(counter);
        let stamp = self.next_stamp();
        self.start_counting(counter, stamp, content);
    }

    /// Emits a source's value that is not a publish.
    pub(super) fn start_counting(&mut self, counter: u64, stamp: Stamp, content: Option<Content>) {
        self.counter = counter;
        let content = content.unwrap_or_else(|| Content::Absent { origin: self.topic().clone() });
        let clocks = self.own_clocks();
        self.horizon = Some(clocks.clone());
        self.arrive_at(clocks.clone());
        self.emit(Value { clocks, stamp, content, trace: Trace::default() });
    }

    /// A derived node that becomes a source has nothing to learn from its subscribers.
    pub(super) fn disregard_offers(&mut self) {
        self.origin.known = u64::MAX;
    }
}
