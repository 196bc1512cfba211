//! A change of subscriptions: one cut-over at one point of the agreed order.

use std::time::Duration;

use super::Node;
use super::choice::wait_for;
use crate::cut::Cut;
use crate::input::Input;
use crate::{Cutover, Effect, Log, Name, Stamp, Topic, Wait, Wiring};

#[derive(Debug)]
pub(super) struct Change {
    wiring: Wiring,
    phase: Phase,
    /// When the phase began, or last got anywhere.
    since: Duration,
    /// Whether a descendant needed the order already, and would lose events if an input were given up too soon.
    patient: bool,
    /// The inputs that the cut-over adds, while it is being taken.
    added: Vec<Topic>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// The new inputs have yet to bring a value.
    Joining,
    /// Descendants and ancestors have yet to report their time.
    Preparing,
    /// The old inputs are in use up to this stamp.
    Finishing(Stamp),
}

impl Change {
    fn removes(&self, input: &Input) -> bool {
        !self.wiring.has_input(&input.topic)
    }
}

impl<L: Log> Node<L> {
    /// Starts a change of subscriptions. A wiring whose counter is not above that of the last one is ignored.
    pub fn rewire(&mut self, wiring: Wiring) {
        if wiring.counter <= self.target_wiring().counter {
            return;
        }
        for abandoned in self.joining.extract_if(.., |input| !wiring.has_input(&input.topic)) {
            self.effects.push_back(Effect::Unlink(abandoned.topic));
        }
        for topic in wiring.inputs() {
            if self.all_inputs().all(|input| input.topic != *topic) {
                self.joining.push(Input::new(topic.clone(), self.now.elapsed));
                self.effects.push_back(Effect::Link(topic.clone()));
            }
        }
        // An earlier change may have given up on an input that this one keeps.
        self.inputs.iter_mut().for_each(|input| input.idle &= input.link.is_none());
        self.ancestry_stale = true;
        let (since, patient) = (self.now.elapsed, self.is_ordered());
        self.change = Some(Change { wiring, phase: Phase::Joining, since, patient, added: Vec::new() });
    }

    pub(super) fn target_wiring(&self) -> &Wiring {
        self.change.as_ref().map_or(&self.wiring, |change| &change.wiring)
    }

    pub(super) fn cutover_stamp(&self) -> Option<Stamp> {
        match self.change.as_ref()?.phase {
            Phase::Finishing(stamp) => Some(stamp),
            Phase::Joining | Phase::Preparing => None,
        }
    }

    pub(super) fn own_cutover(&self) -> Option<Cutover> {
        self.change.as_ref().map(|change| Cutover { topic: self.topic().clone(), counter: change.wiring.counter })
    }

    pub(super) fn is_newly_joined(&self, topic: &Topic) -> bool {
        self.change.as_ref().is_some_and(|change| change.added.contains(topic))
    }

    pub(super) fn prepare_change(&mut self) {
        let stamp = self.cutover_stamp();
        let Some(change) = &mut self.change else { return };
        // Of a joining input's values before the cut-over, only the last is used.
        for input in &mut self.joining {
            let early = input.queue.iter().take_while(|value| stamp.is_none_or(|stamp| value.stamp < stamp)).count();
            input.step(early);
            if let Some(link) = input.link.as_mut().filter(|_| early > 0) {
                link.told_done = false;
            }
        }
        if matches!(self.waiting, Some(Wait::App)) && stamp.is_some() {
            change.since = self.now.elapsed;
        }
        let timed_out = self.now.elapsed >= change.since + self.limits.rewiring;
        // Removing an input must work above all when that input is dead or stuck.
        for input in self.inputs.iter_mut().filter(|input| change.removes(input)) {
            input.idle |= change.phase != Phase::Joining && (timed_out || (input.link.is_none() && !change.patient));
        }
        match change.phase {
            Phase::Joining if self.joining.iter().all(|input| input.current.is_some()) => {
                (change.phase, change.since) = (Phase::Preparing, self.now.elapsed);
                if let Some(cutover) = self.own_cutover() {
                    self.join_wave(cutover, None);
                }
                self.prepare_change();
            }
            Phase::Preparing if timed_out => self.fix_cutover_stamp(self.now.wall),
            _ => {}
        }
    }

    /// Picks a stamp later than `time`, and than all that this node has seen or promised.
    pub(super) fn fix_cutover_stamp(&mut self, time: u64) {
        if let Some(change) = self.change.as_mut().filter(|change| change.phase == Phase::Preparing) {
            self.time = self.time.max(time).saturating_add(1);
            change.phase = Phase::Finishing(Stamp { time: self.time, origin: self.name.id() });
            change.since = self.now.elapsed;
        }
    }

    pub(super) fn change_deadline(&self) -> Option<Duration> {
        let change = self.change.as_ref().filter(|_| self.barrier.is_none())?;
        let can_time_out = match change.phase {
            Phase::Joining => false,
            Phase::Preparing => true,
            Phase::Finishing(_) => self.inputs.iter().any(|input| change.removes(input) && !input.idle),
        };
        can_time_out.then_some(change.since + self.limits.rewiring)
    }

    /// Notes progress toward a change here, and lets go of the order for the cut-overs that have passed.
    pub(super) fn note_cut(&mut self) {
        if let Some(change) = self.change.as_mut().filter(|change| matches!(change.phase, Phase::Finishing(_))) {
            change.since = self.now.elapsed;
        }
        self.forget_passed_cutovers();
    }

    pub(super) fn forget_passed_cutovers(&mut self) {
        let Some(here) = &self.last_cut else { return };
        self.cutovers.retain(|cutover| match here.get(&cutover.topic) {
            Some(counter) => counter < cutover.counter,
            None => self.ancestry.as_ref().is_none_or(|names| names.iter().any(|name| *name.topic() == cutover.topic)),
        });
    }

    /// Switches to the new subscriptions if everything before the cut-over is finished.
    pub(super) fn cut_over(&mut self) -> Result<(), Option<Wait>> {
        let Some(stamp) = self.cutover_stamp() else {
            let unheard = self.joining.iter().find(|input| input.current.is_none());
            return Err(unheard.map(|input| Wait::FirstValue { input: input.topic.clone() }));
        };
        let is_early = |at: usize| self.inputs[at].queue.front().is_some_and(|head| head.stamp < stamp);
        if (0..self.inputs.len()).any(|at| is_early(at) && !self.is_stranded(at)) {
            return Err(None);
        }
        self.await_promises(stamp, true).map_err(Some)?;

        let wiring = self.target_wiring().clone();
        let inputs: Vec<&Input> =
            wiring.inputs().filter_map(|topic| self.all_inputs().find(|input| input.topic == *topic)).collect();
        let cut = Cut::least(&inputs, &self.floor, None);
        if !cut.whole {
            let wait = wait_for(&cut, &inputs);
            self.make_way(&wiring, &cut);
            return Err(wait);
        }
        if wiring.is_source() && !self.calls.is_empty() {
            return Err(Some(Wait::App));
        }
        self.adopt_wiring(wiring);
        if self.name.is_source() {
            let last = self.log.end().checked_sub(1).filter(|&last| last >= self.log.start());
            let content = last.and_then(|last| self.log.read(last)).map(|value| value.content);
            self.disregard_offers();
            self.start_counting(self.counter, stamp, content);
        } else {
            self.take_cut(cut, Some(stamp));
        }
        self.change = None;
        Ok(())
    }

    /// Drops what the cut-over's cut passes over, to free the credit for what it lacks.
    fn make_way(&mut self, wiring: &Wiring, cut: &Cut) {
        for (topic, &steps) in wiring.inputs().zip(&cut.steps) {
            for input in self.inputs.iter_mut().chain(&mut self.joining).filter(|input| input.topic == *topic) {
                input.discard(steps.saturating_sub(1));
            }
        }
        self.floor.raise(&cut.clocks);
    }

    fn adopt_wiring(&mut self, wiring: Wiring) {
        if let Some(change) = &mut self.change {
            change.added = self.joining.iter().map(|input| input.topic.clone()).collect();
        }
        let mut former: Vec<Input> = self.inputs.drain(..).chain(self.joining.drain(..)).collect();
        for topic in wiring.inputs() {
            self.inputs.extend(former.extract_if(.., |input| input.topic == *topic));
        }
        self.effects.extend(former.into_iter().map(|input| Effect::Unlink(input.topic)));
        self.name = Name::new(self.topic().clone(), wiring.is_source());
        self.counter = wiring.counter.max(self.counter + 1);
        self.wiring = wiring;
        self.ancestry_stale = true;
    }
}
