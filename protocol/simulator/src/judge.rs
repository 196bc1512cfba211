//! The checkers. They go by the provenance of payloads, and never by the protocol's clocks.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use qprop_protocol::Value;

use crate::process::Pid;
use crate::provenance::{Id, Mark, Provenance};
use crate::world::World;

/// What went wrong, by guarantee.
#[derive(Clone, Debug, Default)]
pub struct Verdict {
    /// Calls whose arguments disagree on an ancestor.
    pub glitches: Vec<String>,
    /// States or counters that went back.
    pub steps_back: Vec<String>,
    /// Topics that did not reach their sources' last values, or did not come to rest.
    pub stalls: Vec<String>,
    /// Acknowledged publishes that got no update of their own at some descendant.
    pub merged: Vec<String>,
    /// The longest that a topic showed nothing new while an acknowledged publish had yet to reach it.
    pub longest_silence: u64,
    /// The most values in one log.
    pub longest_log: usize,
    /// The most values in one input's queue.
    pub longest_queue: usize,
    pub publishes: u64,
    pub updates: u64,
}

impl Verdict {
    /// Panics unless every guarantee held, with no exception.
    #[track_caller]
    pub fn assert_flawless(&self) {
        self.assert_safe();
        assert_eq!(self.merged, [""; 0], "events were merged");
    }

    /// Panics unless the guarantees that always hold did.
    #[track_caller]
    pub fn assert_safe(&self) {
        assert_eq!(self.glitches, [""; 0], "there were glitches");
        assert_eq!(self.steps_back, [""; 0], "something went back");
        assert_eq!(self.stalls, [""; 0], "the graph stalled");
    }
}

/// What has been seen of one topic.
#[derive(Default)]
struct Record {
    /// As a source: when each of its publishes was acknowledged, by serial number.
    acknowledged: BTreeMap<u64, u64>,
    last_counter: Option<u64>,
    /// For each source behind its newest value, the furthest publish that it has reached.
    reached: BTreeMap<Id, u64>,
    /// Publishes that it has passed, and that have had no update of their own so far.
    owed: BTreeSet<(Id, u64)>,
    updated: BTreeSet<(Id, u64)>,
    /// For each source, the furthest publish that readers have seen.
    seen: BTreeMap<Id, u64>,
    /// What readers see now, and since when.
    shown: Option<(Rc<Provenance>, u64)>,
    history: Vec<i64>,
}

#[derive(Default)]
pub(crate) struct Judge {
    verdict: Verdict,
    records: BTreeMap<Id, Record>,
    /// The last value that each process emitted.
    previous: BTreeMap<Pid, Rc<Provenance>>,
    /// The counter that each publish got, by source and serial number.
    pub counters: Rc<RefCell<BTreeMap<(Id, u64), u64>>>,
    /// How often the bounds were judged.
    looks: u64,
}

impl Judge {
    /// A service is added, which is owed every publish of these sources.
    pub fn begin(&mut self, id: Id, sources: BTreeSet<Id>) {
        let record = self.records.entry(id).or_default();
        record.reached = sources.into_iter().map(|source| (source, 0)).collect();
        // A service that is made again has a new topic, of which only the counter goes on from the old one.
        record.seen.retain(|&source, _| source == id);
        record.shown = None;
        record.owed.clear();
    }

    pub fn acknowledge(&mut self, source: Id, serial: u64, counter: u64, now: u64) {
        let record = self.records.entry(source).or_default();
        record.acknowledged.insert(serial, now);
        if let Some(last) = record.last_counter.replace(counter).filter(|&last| last >= counter) {
            self.verdict.steps_back.push(format!("the counter of service {source} went from {last} to {counter}"));
        }
        self.verdict.publishes += 1;
    }

    /// A source has lost its log, and has no subscriber to remember its counter. Only its wall clock can clear that.
    pub fn forget_counter_beyond(&mut self, source: Id, wall: u64) {
        self.records.entry(source).or_default().last_counter.take_if(|counter| *counter >= wall);
    }

    pub fn glitch(&mut self, what: String) {
        self.verdict.glitches.push(what);
    }

    pub fn stall(&mut self, what: String) {
        self.verdict.stalls.push(what);
    }

    pub fn verdict(&self) -> Verdict {
        self.verdict.clone()
    }

    /// The verdict since the last call of this.
    pub fn take_verdict(&mut self) -> Verdict {
        std::mem::take(&mut self.verdict)
    }

    pub fn history(&self, id: Id) -> Vec<i64> {
        self.records.get(&id).map(|record| record.history.clone()).unwrap_or_default()
    }
}

impl World {
    /// Every event: a publish has an update of its own when it alone sets a value apart from the one before.
    pub(crate) fn judge_emitted(&mut self, pid: Pid, value: &Value) {
        let id = self.process(pid).service;
        let Some(now) = self.payloads.borrow().load(&value.content) else { return };
        self.judge.verdict.updates += 1;
        let record = self.judge.records.entry(id).or_default();
        if let Some(before) = self.judge.previous.insert(pid, now.clone()) {
            let moved = |&(source, serial): &(Id, u64)| match before.marks.get(&source) {
                Some(Mark::Publish(then)) => *then != serial,
                _ => false,
            };
            if let [only] = now.publishes().filter(moved).collect::<Vec<_>>()[..] {
                record.updated.insert(only);
            }
        }
        if self.services[id].active == Some(pid) && !value.is_published() {
            let reached = std::mem::take(&mut record.reached);
            for (source, serial) in now.publishes() {
                let from = reached.get(&source).copied().unwrap_or(serial);
                record.owed.extend((from + 1..=serial).map(|passed| (source, passed)));
                record.reached.insert(source, from.max(serial));
            }
        } else if value.is_published() {
            record.reached.clear();
        }
    }

    /// Monotonicity and progress, as a reader of the topic sees them.
    pub(crate) fn judge_shown(&mut self, pid: Pid, value: &Value) {
        let id = self.process(pid).service;
        let now = self.payloads.borrow().load(&value.content);
        let Some(now) = now.filter(|_| self.services[id].active == Some(pid)) else { return };
        self.services[id].new = false;
        let name = self.name(id);
        let records = &mut self.judge.records;
        if let Some((before, since)) = records.get(&id).and_then(|record| record.shown.as_ref()) {
            let next = |(source, serial)| Some(*records.get(&source)?.acknowledged.range(serial + 1..).next()?.1);
            let due = before.publishes().filter_map(next).min().map_or(self.now, |due| due.max(*since));
            self.judge.verdict.longest_silence = self.judge.verdict.longest_silence.max(self.now - due);
        }
        let record = records.entry(id).or_default();
        for (source, serial) in now.publishes() {
            let seen = record.seen.entry(source).or_default();
            if serial < *seen {
                let source = &self.services[source].topic;
                self.judge.verdict.steps_back.push(format!("{name} went from publish {seen} of {source} to {serial}"));
            }
            *seen = serial.max(*seen);
        }
        record.history.push(now.number);
        record.shown = Some((now, self.now));
    }

    pub(crate) fn judge_bounds(&mut self, pid: Pid) {
        let Some(process) = &self.processes[pid] else { return };
        self.judge.looks += 1;
        // A status is too costly to take at every step.
        let status = self.judge.looks.is_multiple_of(32).then(|| process.node.status(self.clock(process.service)));
        let verdict = &mut self.judge.verdict;
        verdict.longest_log = verdict.longest_log.max(process.node.log().len());
        verdict.longest_queue =
            status.iter().flat_map(|s| &s.inputs).map(|i| i.queued).fold(verdict.longest_queue, usize::max);
    }

    /// Convergence, and the account of every event, once the world is at rest.
    pub(crate) fn judge_rest(&mut self) {
        let mut due = BTreeMap::new();
        for id in self.living().collect::<Vec<_>>() {
            let (name, expected) = (self.name(id), self.expected(id, &mut due));
            let record = self.judge.records.entry(id).or_default();
            let shown = record.shown.as_ref().map(|(shown, _)| shown.marks.clone());
            let status = self.status_of(id);
            let at_rest = status.as_ref().is_some_and(|s| {
                let drained = s.subscribers.iter().all(|s| s.backlog == 0) && s.inputs.iter().all(|i| i.queued == 0);
                s.available && drained && !s.rewiring && !s.passing && s.wiring == self.services[id].wiring
            });
            if !at_rest || shown.as_ref() != Some(&expected.marks) {
                self.judge.stall(format!("{name} shows {shown:?} for {:?}, with {status:?}", expected.marks));
            }
            let record = self.judge.records.entry(id).or_default();
            let (owed, updated) = (std::mem::take(&mut record.owed), std::mem::take(&mut record.updated));
            for (source, serial) in owed.difference(&updated) {
                if self.judge.records[source].acknowledged.contains_key(serial) {
                    let source = self.name(*source);
                    self.judge.verdict.merged.push(format!("publish {serial} of {source} at {name}"));
                }
            }
        }
    }

    /// What the topic should hold, going by the declared wiring and by what the sources show.
    fn expected(&self, id: Id, known: &mut BTreeMap<Id, Rc<Provenance>>) -> Rc<Provenance> {
        if let Some(expected) = known.get(&id) {
            return expected.clone();
        }
        let expected = if self.services[id].wiring.is_source() {
            let record = self.judge.records.get(&id);
            let acknowledged = record.and_then(|record| record.acknowledged.keys().next_back());
            let serial = record.and_then(|record| record.seen.get(&id)).max(acknowledged);
            Provenance::published(id, serial.copied().unwrap_or_default(), 0)
        } else {
            let arguments: Vec<_> = self.inputs_of(id).into_iter().map(|input| self.expected(input, known)).collect();
            Provenance::derived(id, &arguments, 0).0
        };
        known.entry(id).or_insert(Rc::new(expected)).clone()
    }
}
