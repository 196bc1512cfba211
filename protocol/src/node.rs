//! The node: its state, and the order in which its mechanisms run. Each mechanism is a module below.

mod choice;
mod evaluation;
mod exploration;
mod flow;
mod horizon;
mod links;
mod order;
mod report;
mod retention;
mod rewiring;
mod source;
mod waves;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use crate::input::Input;
use crate::subscriber::Subscriber;
use crate::{Clocks, Config, Cutover, Effect, Limits, Log, Name, Now, Topic, Value, Wait, Wiring};

/// One service's part in the protocol.
///
/// Feed it with the `handle_*` methods, any number at a time. Then call [`Node::advance`], which does the work, and
/// carry out what [`Node::poll_effect`] yields. Call `advance` again at [`Node::deadline`].
pub struct Node<L> {
    name: Name,
    counter: u64,
    /// The highest value of that counter that a neighbour remembers.
    counter_held: u64,
    wiring: Wiring,
    limits: Limits,
    now: Now,
    effects: VecDeque<Effect>,
    stopping: bool,

    /// In the order of the linked subscriptions.
    inputs: Vec<Input>,
    /// Inputs that a change of subscriptions is adding.
    joining: Vec<Input>,
    subscribers: Vec<Subscriber>,

    /// While the node waits at the barrier: since when.
    barrier: Option<Duration>,
    /// `None` until every input has told its own.
    ancestry: Option<Vec<Name>>,
    ancestry_stale: bool,
    contested: bool,
    /// Where subscribers stand that are ahead of this node's replay.
    waypoints: Vec<Clocks>,
    /// What an earlier run may have shown. No value leaves the node before this is known.
    horizon: Option<Clocks>,
    survey: Option<horizon::Survey>,
    available: bool,

    last_cut: Option<Clocks>,
    /// The greatest counter ever used for each name, so that a new input cannot take the node back.
    floor: Clocks,
    calls: evaluation::Calls,
    waiting: Option<Wait>,
    discarded_since_cut: bool,
    /// The latest time of any stamp that the node has seen, made or promised.
    time: u64,

    log: L,
    /// Values before this index may leave the node. The rest wait for a sync.
    released: u64,
    /// The index after the last published value.
    published: u64,
    /// What the inputs are told is done: the clocks of the oldest value in the log, with its index.
    done: Option<(u64, Clocks)>,
    done_told_at: Option<Duration>,
    /// A thinning sample of the values that an overflow dropped, by index.
    samples: BTreeMap<u64, Value>,
    origin: source::Origin,
    /// A publish was refused for want of room, and the log has not been trimmed since.
    refused_for_room: bool,

    change: Option<rewiring::Change>,
    /// Changes, here or at an ancestor, that have yet to pass this node.
    cutovers: BTreeSet<Cutover>,
    waves: Vec<waves::Wave>,

    emitted: u64,
    skipped: u64,
}

impl<L: Log> Node<L> {
    pub fn new(now: Now, config: Config, log: L) -> Self {
        let Config { topic, wiring, subscribers, new, initial, limits } = config;
        let mut node = Self {
            name: Name::new(topic, wiring.is_source()),
            counter: wiring.counter,
            counter_held: 0,
            limits,
            now,
            effects: wiring.inputs().cloned().map(Effect::Link).collect(),
            stopping: false,
            inputs: wiring.inputs().map(|topic| Input::new(topic.clone(), now.elapsed)).collect(),
            wiring,
            joining: Vec::new(),
            subscribers: Vec::new(),
            barrier: Some(now.elapsed),
            ancestry: None,
            ancestry_stale: true,
            contested: false,
            waypoints: Vec::new(),
            horizon: None,
            survey: None,
            available: false,
            last_cut: None,
            floor: Clocks::default(),
            calls: evaluation::Calls::default(),
            waiting: None,
            discarded_since_cut: false,
            time: 0,
            released: log.end(),
            published: log.end(),
            log,
            done: None,
            done_told_at: None,
            samples: BTreeMap::new(),
            origin: source::Origin::new(new, initial),
            refused_for_room: false,
            change: None,
            cutovers: BTreeSet::new(),
            waves: Vec::new(),
            emitted: 0,
            skipped: 0,
        };
        node.open_log();
        let start = node.log.start();
        node.subscribers = subscribers.into_iter().map(|topic| Subscriber::new(topic, start)).collect();
        node
    }

    pub fn advance(&mut self, now: Now) {
        self.now = now;
        self.mark_idle_inputs();
        self.explore();
        self.pass_barrier();
        if self.barrier.is_none() {
            self.recover_source();
            self.prepare_change();
            // Order is demanded before a wave asks for the time, so that all later values are in order.
            self.demand_order();
            self.run_waves();
            self.evaluate();
            self.explore();
            self.demand_order();
            if self.survey.is_some() {
                self.run_waves();
                self.learn_horizon();
            }
        }
        self.feed_subscribers();
        self.trim();
        self.answer_wants();
        self.return_credit();
        self.report_done();
        self.time_waits();
    }

    pub fn poll_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    /// On the scale of [`Now::elapsed`]. An idle node has none.
    pub fn deadline(&self) -> Option<Duration> {
        let barrier = self.barrier.map(|since| since + self.limits.barrier);
        [barrier, self.idle_deadline(), self.change_deadline(), self.survey_deadline(), self.done_deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn set_limits(&mut self, limits: Limits) {
        // Credit already granted on a link is of the old size.
        self.limits = Limits { credit: self.limits.credit, ..limits };
    }

    /// Begins an orderly stop: no more publishes and no new cuts.
    pub fn stop(&mut self) {
        self.stopping = true;
    }

    /// After [`Node::stop`]: every call has its result, and a source's subscribers are done with all of its values.
    pub fn is_drained(&self) -> bool {
        let delivered = || self.released == self.log.end() && self.subscribers.iter().all(|s| self.backlog(s) == 0);
        self.calls.is_empty() && (!self.name.is_source() || delivered())
    }

    pub fn log(&self) -> &L {
        &self.log
    }

    pub fn log_mut(&mut self) -> &mut L {
        &mut self.log
    }

    fn topic(&self) -> &Topic {
        self.name.topic()
    }

    fn all_inputs(&self) -> impl Iterator<Item = &Input> {
        self.inputs.iter().chain(&self.joining)
    }

    fn own_clocks(&self) -> Clocks {
        [(self.name.clone(), self.counter)].into_iter().collect()
    }
}
