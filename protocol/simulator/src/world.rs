//! The simulated world: its services, its agenda and its load. Time is in microseconds.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use qprop_protocol::{Limits, Status, Topic, Wiring};

use crate::judge::{Judge, Verdict};
use crate::memory_log::MemoryLog;
use crate::network::{Network, Sabotage};
use crate::process::{Pid, Process};
use crate::provenance::{Id, Payloads};

pub const MS: u64 = 1000;

/// A world that is still busy after this long without load is taken to be stuck in a loop.
const SETTLING_TIME: u64 = 60_000 * MS;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub limits: Limits,
    /// Values in one log.
    pub capacity: usize,
    /// Of each derived service.
    pub replicas: usize,
    /// The most that one call takes.
    pub call_time: u64,
    /// The most that wall clocks differ.
    pub skew: u64,
    pub sabotage: Option<Sabotage>,
    /// Prints all that happens.
    pub verbose: bool,
}

impl Default for Options {
    fn default() -> Self {
        let limits = Limits {
            barrier: Duration::from_millis(200),
            idle: Duration::from_millis(300),
            rewiring: Duration::from_millis(200),
            done_interval: Duration::from_millis(2),
            ..Limits::default()
        };
        Self { limits, capacity: 100_000, replicas: 1, call_time: 100, skew: 50 * MS, sabotage: None, verbose: false }
    }
}

/// What a director has stored for a service, and what outlives its processes.
pub(crate) struct Service {
    pub topic: Topic,
    pub exists: bool,
    pub wiring: Wiring,
    pub subscribers: Vec<Id>,
    pub new: bool,
    pub epoch: u64,
    /// The process that holds the lease.
    pub active: Option<Pid>,
    pub disk: Option<MemoryLog>,
    pub skew: u64,
    pub initial: i64,
    pub function: fn(&[i64]) -> i64,
}

pub(crate) type Action = Box<dyn FnOnce(&mut World)>;

pub struct World {
    pub(crate) options: Options,
    pub(crate) random: fastrand::Rng,
    pub(crate) now: u64,
    /// By the time that an action is due, then by the order in which it was added.
    agenda: BTreeMap<(u64, u64), Action>,
    appointments: u64,
    pub(crate) services: Vec<Service>,
    pub(crate) processes: Vec<Option<Process>>,
    pub(crate) network: Network,
    pub(crate) payloads: Rc<RefCell<Payloads>>,
    pub(crate) judge: Judge,
}

impl World {
    /// Declares a graph, inputs first. Its services start, in any order, once the world runs.
    pub fn new(seed: u64, graph: &[(&str, &[&str])], options: Options) -> Self {
        let mut world = Self {
            options,
            random: fastrand::Rng::with_seed(seed),
            now: 0,
            agenda: BTreeMap::new(),
            appointments: 0,
            services: Vec::new(),
            processes: Vec::new(),
            network: Network::default(),
            payloads: Rc::default(),
            judge: Judge::default(),
        };
        for (name, inputs) in graph {
            world.add(name, inputs);
        }
        world
    }

    /// Gives a source its initial number.
    pub fn initially(&mut self, source: &str, number: i64) {
        let id = self.id(source);
        self.services[id].initial = number;
    }

    /// Gives a service an update function other than the sum.
    pub fn computes(&mut self, service: &str, function: fn(&[i64]) -> i64) {
        let id = self.id(service);
        self.services[id].function = function;
    }

    /// Publishes at random moments, whether or not the source takes them.
    pub fn load(&mut self, source: &str, per_second: u64, duration: u64) {
        let (id, mut delay) = (self.id(source), 0);
        loop {
            delay += (-(1.0 - self.random.f64()).ln() * 1e6 / per_second as f64) as u64;
            if delay >= duration {
                return;
            }
            self.after(delay, move |world| _ = world.try_publish(id, 0));
        }
    }

    /// Says whether the source took it.
    pub fn publish(&mut self, source: &str, number: i64) -> bool {
        self.try_publish(self.id(source), number)
    }

    pub fn run_for(&mut self, duration: u64) {
        let end = self.now + duration;
        self.run_until(end);
        self.now = end;
    }

    /// Runs until nothing is left to happen, and judges whether the graph has converged.
    pub fn settle(&mut self) {
        let end = self.now + SETTLING_TIME;
        self.run_until(end);
        while self.agenda.is_empty() && self.renumber() {
            self.run_until(end);
        }
        if !self.agenda.is_empty() {
            self.judge.stall("the graph never falls silent".into());
            self.agenda.clear();
        }
        self.judge_rest();
    }

    pub fn verdict(&self) -> Verdict {
        self.judge.verdict()
    }

    /// The numbers that the topic's readers have seen.
    pub fn history(&self, service: &str) -> Vec<i64> {
        self.judge.history(self.id(service))
    }

    /// Of a running service.
    pub fn status(&self, service: &str) -> Status {
        self.status_of(self.id(service)).unwrap_or_else(|| panic!("{service} is not running"))
    }

    /// How many of the service's sidecars believe themselves active.
    pub fn sidecars(&self, service: &str) -> usize {
        self.processes.iter().flatten().filter(|process| process.service == self.id(service)).count()
    }

    pub(crate) fn status_of(&self, id: Id) -> Option<Status> {
        let process = self.processes[self.services[id].active?].as_ref()?;
        Some(process.node.status(self.clock(id)))
    }

    pub(crate) fn id(&self, name: &str) -> Id {
        self.services.iter().position(|s| *s.topic == *name).unwrap_or_else(|| panic!("no service is named {name}"))
    }

    pub(crate) fn name(&self, id: Id) -> Topic {
        self.services[id].topic.clone()
    }

    pub(crate) fn after(&mut self, delay: u64, action: impl FnOnce(&mut Self) + 'static) {
        self.appointments += 1;
        self.agenda.insert((self.now + delay, self.appointments), Box::new(action));
    }

    pub(crate) fn narrate(&self, what: impl FnOnce() -> String) {
        if self.options.verbose {
            println!("{:>10.3} {}", self.now as f64 / MS as f64, what());
        }
    }

    fn run_until(&mut self, end: u64) {
        while let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end) {
            let ((due, _), action) = next.remove_entry();
            self.now = due;
            action(self);
        }
    }
}
