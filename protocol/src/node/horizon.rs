//! The horizon: how far an earlier run of the node can have got. Readers see nothing of a replay before it.

use std::time::Duration;

use super::Node;
use crate::{Clocks, Cutover, Effect, Log, Value};

/// A settle wave that asks every source for its counter.
#[derive(Debug)]
pub(super) struct Survey {
    cutover: Cutover,
    deadline: Duration,
}

impl<L: Log> Node<L> {
    /// Runs once the first cut is made, by when every input has told what it sent to earlier runs.
    pub(super) fn learn_horizon(&mut self) {
        if self.horizon.is_some() || self.last_cut.is_none() {
            return;
        }
        // An earlier run may have died before its last rewiring took effect. Then it got further by inputs that this
        // run does not have, and only the sources can bound that.
        let confirmed = self.heard_horizon().by_id(self.name.id()).unwrap_or(0);
        match &self.survey {
            None if confirmed < self.wiring.counter => {
                let cutover = Cutover { topic: self.topic().clone(), counter: self.now.wall };
                self.start_wave(cutover.clone(), false, None);
                self.survey = Some(Survey { cutover, deadline: self.now.elapsed + self.limits.rewiring });
            }
            Some(survey) if self.now.elapsed < survey.deadline => {}
            _ => self.fix_horizon(),
        }
    }

    pub(super) fn end_survey(&mut self, cutover: &Cutover) {
        if self.survey.as_ref().is_some_and(|survey| survey.cutover == *cutover) {
            self.fix_horizon();
        }
    }

    pub(super) fn survey_deadline(&self) -> Option<Duration> {
        self.survey.as_ref().map(|survey| survey.deadline)
    }

    fn fix_horizon(&mut self) {
        self.survey = None;
        if self.horizon.is_none() {
            let horizon = self.heard_horizon();
            self.counter_held = self.counter_held.max(horizon.by_id(self.name.id()).unwrap_or(0));
            self.horizon = Some(horizon);
            if let Some(latest) = self.latest_value() {
                self.show(latest);
            }
        }
    }

    /// The furthest that any neighbour has said things to be.
    pub(super) fn heard_horizon(&self) -> Clocks {
        let mut horizon = Clocks::default();
        for heard in self.inputs.iter().map(|input| &input.horizon).chain(&self.waypoints) {
            horizon.raise(heard);
        }
        horizon
    }

    /// All that this node, in this run or an earlier one, can have sent to the subscriber. With it goes the counter
    /// that the subscriber last reported for itself.
    pub(super) fn horizon_for(&mut self, at: usize) -> Clocks {
        let mut horizon = self.horizon.clone().unwrap_or_default();
        if let Some(value) = self.subscribers[at].sent.and_then(|sent| self.log.read(sent.max(self.log.start()))) {
            horizon.raise(&value.clocks);
        }
        horizon.raise(&self.subscribers[at].confirmed.iter().cloned().collect());
        horizon
    }

    /// What this node adds to the answer of a survey.
    pub(super) fn surveyed_horizon(&mut self) -> Clocks {
        let mut horizon = self.heard_horizon();
        if let Some(latest) = self.latest_value() {
            horizon.raise(&latest.clocks);
        }
        horizon
    }

    pub(super) fn latest_value(&mut self) -> Option<Value> {
        let index = self.latest_index();
        (index < self.released).then(|| self.log.read(index)).flatten()
    }

    pub(super) fn show(&mut self, value: Value) {
        self.available = self.available || self.horizon.as_ref().is_some_and(|horizon| !value.clocks.behind(horizon));
        if self.available {
            self.effects.push_back(Effect::State(value));
        }
    }
}
