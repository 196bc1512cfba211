//! Which cut comes next: by the agreed order, by the waypoints of a replay, or whichever is complete.

use super::Node;
use crate::cut::{Cut, PerInput};
use crate::input::Input;
use crate::{Clocks, Log, Wait};

/// Subscribers pass on the waypoints of theirs, so the list could otherwise grow with the paths of the graph.
const MOST_WAYPOINTS: usize = 256;

/// A cut, or the reason that there is none. No reason: there is nothing to do.
pub(super) type Choice = Result<Cut, Option<Wait>>;

impl<L: Log> Node<L> {
    pub(super) fn choose_cut(&mut self) -> Choice {
        if self.last_cut.is_none() {
            let first = Cut::least(&self.inputs, &self.floor, None);
            return if first.whole { Ok(first) } else { Err(wait_for(&first, &self.inputs)) };
        }
        let mut heads: PerInput<usize> =
            (0..self.inputs.len()).filter(|&at| !self.inputs[at].queue.is_empty() && !self.is_stranded(at)).collect();
        heads.sort_by_key(|&at| self.inputs[at].next_stamp());
        let Some(&earliest) = heads.first() else {
            let stranded = self.inputs.iter().position(|input| !input.queue.is_empty());
            return Err(stranded.and_then(|at| wait_for(&self.cut_taking(at), &self.inputs)));
        };
        if self.is_ordered() {
            let stamp = self.inputs[earliest].next_stamp();
            if self.cutover_stamp().is_some_and(|cutover| stamp > cutover) {
                return Err(None);
            }
            self.await_promises(stamp, false).map_err(Some)?;
            return self.step_towards(earliest);
        }
        if let Some(choice) = self.follow_waypoints() {
            return choice;
        }
        // The siblings of a brittle input must not run ahead of the value that it has to be matched with.
        if let Some(&brittle) = heads.iter().find(|&&at| is_brittle(&self.inputs[at])) {
            return self.step_towards(brittle);
        }
        self.first_whole(&heads)
    }

    /// Whether the input can do nothing before some idle input is back, so that nothing is to wait for it.
    pub(super) fn is_stranded(&self, at: usize) -> bool {
        if self.inputs[at].queue.is_empty() {
            return self.inputs[at].idle;
        }
        self.inputs.iter().any(|input| input.idle) && self.cut_taking(at).missing(&self.inputs).any(|input| input.idle)
    }

    fn cut_taking(&self, at: usize) -> Cut {
        Cut::least(&self.inputs, &self.floor, Some(at))
    }

    fn step_towards(&self, at: usize) -> Choice {
        self.cut_taking(at).smallest_part(&self.inputs, &self.floor).map_err(|cut| wait_for(&cut, &self.inputs))
    }

    fn first_whole(&self, heads: &[usize]) -> Choice {
        let mut blocked: Option<(usize, Cut)> = None;
        for &at in heads {
            // A head that needs a blocked input to move is blocked with it.
            let needs = |other: usize| match (self.inputs[other].at(0), self.inputs[at].at(1)) {
                (Some(current), Some(head)) => current.clocks.behind(&head.clocks),
                _ => false,
            };
            if blocked.as_ref().is_some_and(|(other, _)| needs(*other)) {
                continue;
            }
            let cut = self.cut_taking(at);
            if cut.whole {
                return cut.smallest_part(&self.inputs, &self.floor).map_err(|_| None);
            }
            blocked.get_or_insert((at, cut));
        }
        Err(blocked.and_then(|(_, cut)| wait_for(&cut, &self.inputs)))
    }

    /// Steers a replay through the cuts that subscribers stand at. `None` once there is none left to steer by.
    fn follow_waypoints(&self) -> Option<Choice> {
        if self.waypoints.is_empty() {
            return None;
        }
        let lags = |input: &Input| input.at(0).is_some_and(|v| self.waypoints.iter().any(|w| v.clocks.behind(w)));
        let needed = (0..self.inputs.len()).filter(|&at| lags(&self.inputs[at]) && !self.is_stranded(at));
        let (whole, partial): (Vec<_>, Vec<_>) = needed.map(|at| self.cut_taking(at)).partition(|cut| cut.whole);
        let overshoots = |cut: &Cut| self.waypoints.iter().any(|waypoint| waypoint.behind(&cut.clocks));
        let best = whole.into_iter().min_by_key(|cut| (overshoots(cut), cut.size()));
        match (best, partial.first()) {
            (Some(best), waiting) if waiting.is_none() || !overshoots(&best) => Some(Ok(best)),
            (_, waiting) => waiting.map(|cut| Err(wait_for(cut, &self.inputs))),
        }
    }

    pub(super) fn add_waypoints(&mut self, waypoints: impl Iterator<Item = Clocks>) {
        for waypoint in waypoints.filter(|_| !self.name.is_source()) {
            let ahead = self.last_cut.as_ref().is_none_or(|here| waypoint.follows(here));
            if ahead && self.waypoints.len() < MOST_WAYPOINTS && !self.waypoints.contains(&waypoint) {
                self.waypoints.push(waypoint);
            }
        }
    }
}

/// Whether the input's next value stems from other ancestors than its current one.
fn is_brittle(input: &Input) -> bool {
    matches!((input.at(0), input.at(1)), (Some(current), Some(head)) if !current.clocks.names().same(head.clocks.names()))
}

pub(super) fn wait_for(cut: &Cut, inputs: &[impl std::borrow::Borrow<Input>]) -> Option<Wait> {
    // An input whose link is down is the likeliest cause.
    let missing = cut.missing(inputs).min_by_key(|input| input.link.is_some())?;
    let input = missing.topic.clone();
    let Some(last) = missing.queue.back().or(missing.current.as_ref()) else { return Some(Wait::FirstValue { input }) };
    last.clocks.lag(&cut.clocks).map(|(name, counter)| Wait::Value { input, clock: name.topic().clone(), counter })
}
