//! From a cut to a call, and from its result to the log, in the order of the cuts.

use std::collections::VecDeque;

use super::Node;
use crate::cut::{Cut, discard_useless};
use crate::{Argument, Call, Clocks, Content, Effect, Log, Stamp, Trace, Value, Wait};

/// The cuts whose result has not been emitted.
#[derive(Debug, Default)]
pub(super) struct Calls {
    /// The sequence number of the first one.
    first: u64,
    open: VecDeque<Open>,
    bytes: usize,
}

#[derive(Debug)]
struct Open {
    clocks: Clocks,
    stamp: Stamp,
    trace: Trace,
    bytes: usize,
    result: Option<Content>,
}

impl Calls {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub fn first_stamp(&self) -> Option<Stamp> {
        self.open.front().map(|open| open.stamp)
    }

    fn pop_finished(&mut self) -> Option<Value> {
        let Open { clocks, stamp, trace, bytes, result } = self.open.pop_front_if(|open| open.result.is_some())?;
        self.first += 1;
        self.bytes -= bytes;
        Some(Value { clocks, stamp, content: result?, trace })
    }
}

impl<L: Log> Node<L> {
    /// A second result for one call is ignored. `trace` is the call's own span.
    pub fn handle_result(&mut self, sequence: u64, content: Content, trace: Trace) {
        let at = sequence.checked_sub(self.calls.first).and_then(|at| usize::try_from(at).ok());
        if let Some(open) = at.and_then(|at| self.calls.open.get_mut(at)).filter(|open| open.result.is_none()) {
            (open.result, open.trace) = (Some(content), trace);
        }
    }

    pub(super) fn evaluate(&mut self) {
        self.waiting = loop {
            while let Some(value) = self.calls.pop_finished() {
                self.emit(value);
            }
            if self.stopping {
                break None;
            }
            let cutover_wait = match self.cut_over() {
                Ok(()) => continue,
                Err(wait) => wait,
            };
            if self.name.is_source() {
                break cutover_wait;
            }
            if let Some(wait) = self.lack_of_room() {
                break self.inputs.iter().any(|input| !input.queue.is_empty()).then_some(wait);
            }
            match self.choose_cut() {
                Ok(cut) => self.take_cut(cut, None),
                Err(_) if discard_useless(&mut self.inputs, &self.floor) => self.discarded_since_cut = true,
                Err(wait) => break wait.or(cutover_wait),
            }
        };
    }

    fn lack_of_room(&mut self) -> Option<Wait> {
        if self.calls.len() >= self.limits.calls.max(1) || self.calls.bytes > self.limits.call_bytes {
            return Some(Wait::App);
        }
        if self.limits.skip_on_overflow || self.has_room(self.calls.len() + 1, 0) {
            return None;
        }
        match self.slowest_subscriber() {
            Some(_) if self.calls.is_empty() && self.is_needed() => None,
            Some(subscriber) => Some(Wait::Room { subscriber }),
            None => (!self.calls.is_empty()).then_some(Wait::App),
        }
    }

    /// Moves the inputs to a whole cut, and starts its call. A cut-over gives its own stamp.
    pub(super) fn take_cut(&mut self, cut: Cut, cutover: Option<Stamp>) {
        let (mut stamp, mut trace) = (cutover.unwrap_or_default(), Trace::default());
        let mut same_names = cutover.is_none();
        for (input, &steps) in self.inputs.iter_mut().zip(&cut.steps).filter(|(_, steps)| **steps > 0) {
            let Some(value) = input.at(steps) else { continue };
            same_names &= input.at(0).is_some_and(|current| current.clocks.names().same(value.clocks.names()));
            // Of two paths of one event, the longer has the later span, which the call follows on from.
            if value.stamp > stamp || (value.stamp == stamp && value.clocks.counters().len() > 1) {
                (stamp, trace) = (value.stamp, value.trace);
            }
            input.step(steps);
        }
        let clocks = match &self.last_cut {
            Some(last) if same_names => last.refreshed(&cut.clocks),
            _ => {
                let currents = self.inputs.iter().filter_map(|input| input.at(0)).flat_map(|value| value.clocks.iter());
                currents.chain([(&self.name, self.counter)]).map(|(name, counter)| (name.clone(), counter)).collect()
            }
        };
        if let Some(last) = self.last_cut.as_ref().filter(|_| self.waypoints.is_empty()) {
            self.skipped += clocks.publishes_since(last).saturating_sub(1);
        }
        self.floor = cut.clocks;
        self.start_call(&cut.steps, clocks.clone(), stamp, trace);
        self.arrive_at(clocks);
        self.learn_horizon();
    }

    /// Notes the clocks of the newest cut.
    pub(super) fn arrive_at(&mut self, clocks: Clocks) {
        self.waypoints.retain(|waypoint| waypoint.follows(&clocks));
        self.discarded_since_cut = false;
        self.last_cut = Some(clocks);
        self.note_cut();
    }

    fn start_call(&mut self, steps: &[usize], clocks: Clocks, stamp: Stamp, trace: Trace) {
        let mut linked = self.inputs.iter().zip(steps);
        let mut arguments = Vec::with_capacity(self.wiring.subscriptions.len());
        let mut result = None;
        for subscription in &self.wiring.subscriptions {
            let topic = subscription.topic.clone();
            let input = subscription.linked.then(|| linked.next()).flatten();
            let (content, changed) = match input.and_then(|(input, &steps)| Some((input.at(0)?, steps))) {
                Some((value, steps)) => (value.content.clone(), steps > 0 || self.is_newly_joined(&topic)),
                None => (Content::Absent { origin: topic.clone() }, false),
            };
            // An error outweighs an absence, since it is the one that a user has to act on.
            let decides = match content {
                Content::Json(_) => false,
                Content::Absent { .. } => result.is_none(),
                Content::Error { .. } => !matches!(result, Some(Content::Error { .. })),
            };
            if decides && !subscription.optional {
                result = Some(content.clone());
            }
            arguments.push(Argument { topic, content, changed });
        }
        let bytes = arguments.iter().map(|argument| argument.content.size()).sum();
        if result.is_none() {
            let sequence = self.calls.first + self.calls.len() as u64;
            self.effects.push_back(Effect::Call(Call { sequence, clocks: clocks.clone(), arguments, trace }));
        }
        self.calls.bytes += bytes;
        self.calls.open.push_back(Open { clocks, stamp, trace, bytes, result });
    }

    pub(super) fn emit(&mut self, value: Value) {
        let index = self.log.end();
        self.log.append(&value);
        self.emitted += 1;
        if value.is_published() {
            self.published = index + 1;
        } else if self.released == index {
            self.released += 1;
            self.show(value);
        }
    }

    /// The log is synced up to the index `end`.
    pub fn handle_synced(&mut self, end: u64) {
        let end = if end >= self.published { self.log.end() } else { end };
        while self.released < end {
            let Some(value) = self.log.read(self.released) else { return };
            self.released += 1;
            self.show(value);
        }
    }
}
