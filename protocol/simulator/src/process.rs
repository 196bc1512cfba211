//! A simulated active sidecar: the real node, with its effects carried out in the world.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use qprop_protocol::{Config, Content, Effect, Log, Node, Now, Peer, Trace, Value};

use crate::memory_log::MemoryLog;
use crate::network::{LinkId, Message};
use crate::provenance::{Id, Mark, Provenance};
use crate::replicas::Replicas;
use crate::world::{Action, MS, World};

/// One run of a sidecar.
pub(crate) type Pid = usize;

/// Wall clocks start far from zero, as real ones do.
const WALL_START: u64 = 1_700_000_000_000_000;

pub(crate) struct Process {
    pub service: Id,
    pub epoch: u64,
    pub node: Node<MemoryLog>,
    pub links: BTreeMap<Peer, LinkId>,
    /// The inputs that it keeps a link to.
    pub dials: Vec<Id>,
    pub replicas: Replicas,
    /// While it is frozen: what it will do when it wakes.
    pub frozen: Option<Vec<Action>>,
    pub frozen_until: u64,
    /// What the log has taken since the judge last looked.
    appended: Rc<RefCell<Vec<Value>>>,
    /// For each publish that awaits its sync: the log's end after it, its serial number and its counter.
    unacknowledged: VecDeque<(u64, u64, u64)>,
    syncing: bool,
    advancing: bool,
    timer: Option<Duration>,
}

impl World {
    pub(crate) fn clock(&self, id: Id) -> Now {
        Now { elapsed: Duration::from_micros(self.now), wall: WALL_START + self.now + self.services[id].skew }
    }

    /// Starts a sidecar that takes the lease, from what the director has stored.
    pub(crate) fn boot(&mut self, id: Id) {
        self.narrate(|| format!("{} starts with {:?}", self.name(id), self.services[id].wiring));
        let appended = Rc::<RefCell<Vec<Value>>>::default();
        if self.services[id].disk.is_none() && self.services[id].subscribers.is_empty() {
            self.judge.forget_counter_beyond(id, self.clock(id).wall);
        }
        let mut log = self.services[id].disk.take().unwrap_or_else(|| MemoryLog::new(self.options.capacity));
        log.observer = self.observer(id, appended.clone());
        let service = &self.services[id];
        let initial = Provenance { number: service.initial, ..Default::default() };
        let config = Config {
            topic: service.topic.clone(),
            wiring: service.wiring.clone(),
            subscribers: service.subscribers.iter().map(|&subscriber| self.name(subscriber)).collect(),
            new: service.new,
            initial: Some(self.payloads.borrow_mut().store(initial)),
            limits: self.options.limits,
        };
        let node = Node::new(self.clock(id), config, log);
        let (pid, service) = (self.processes.len(), &mut self.services[id]);
        (service.epoch, service.active) = (service.epoch + 1, Some(pid));
        self.processes.push(Some(Process {
            service: id,
            epoch: service.epoch,
            node,
            links: BTreeMap::new(),
            dials: Vec::new(),
            replicas: Replicas::new(self.options.replicas, &mut self.random),
            frozen: None,
            frozen_until: 0,
            appended,
            unacknowledged: VecDeque::new(),
            syncing: false,
            advancing: false,
            timer: None,
        }));
        self.wake(pid);
    }

    /// A source may start from a payload that it did not get by a publish: its initial one, one that a subscriber
    /// held, or its last result as a derived node. Under a new counter that is a new value, so it gets a new mark.
    fn observer(&self, id: Id, appended: Rc<RefCell<Vec<Value>>>) -> Box<dyn FnMut(&mut Value)> {
        let (payloads, counters) = (self.payloads.clone(), self.judge.counters.clone());
        Box::new(move |value| {
            if value.is_published() {
                let counter = value.clocks.counters()[0];
                let known = payloads.borrow().load(&value.content).unwrap_or_default();
                let mut counters = counters.borrow_mut();
                let same = match known.marks.get(&id) {
                    Some(Mark::Publish(serial)) => *counters.entry((id, *serial)).or_insert(counter) == counter,
                    _ => false,
                };
                if !same {
                    let (payload, serial) = payloads.borrow_mut().mint(id, known.number);
                    counters.insert((id, serial), counter);
                    value.content = Content::Json(payload);
                }
            }
            appended.borrow_mut().push(value.clone());
        })
    }

    /// Runs `action` in a process after `delay`, unless it has died. A frozen process does it when it wakes.
    pub(crate) fn in_process(&mut self, pid: Pid, delay: u64, action: impl FnOnce(&mut Self) + 'static) {
        self.after(delay, move |world| match &mut world.processes[pid] {
            Some(Process { frozen: Some(deferred), .. }) => deferred.push(Box::new(action)),
            Some(_) => action(world),
            None => {}
        });
    }

    pub(crate) fn process(&mut self, pid: Pid) -> &mut Process {
        self.processes[pid].as_mut().expect("only a live process acts")
    }

    /// Has the node advance soon, so that it sometimes finds several things to handle.
    pub(crate) fn wake(&mut self, pid: Pid) {
        if self.processes[pid].as_mut().is_some_and(|process| !std::mem::replace(&mut process.advancing, true)) {
            let delay = self.random.u64(..60);
            self.in_process(pid, delay, move |world| world.advance(pid));
        }
    }

    fn advance(&mut self, pid: Pid) {
        let id = self.process(pid).service;
        let now = self.clock(id);
        let process = self.process(pid);
        process.advancing = false;
        process.node.advance(now);
        for value in process.appended.take() {
            self.narrate(|| format!("{} emits {:?} at {}", self.name(id), value.clocks, value.stamp.time % WALL_START));
            self.judge_emitted(pid, &value);
        }
        while let Some(effect) = self.process(pid).node.poll_effect() {
            self.carry_out(pid, effect);
        }
        self.judge_bounds(pid);
        self.dispatch(pid);
        self.sync(pid);

        let process = self.process(pid);
        if let Some(due) = process.node.deadline().filter(|&due| process.timer.is_none_or(|timer| due < timer)) {
            process.timer = Some(due);
            self.in_process(pid, due.saturating_sub(now.elapsed).as_micros() as u64, move |world| {
                if world.process(pid).timer.take_if(|timer| *timer == due).is_some() {
                    world.wake(pid);
                }
            });
        }
    }

    fn carry_out(&mut self, pid: Pid, effect: Effect) {
        match effect {
            Effect::Link(topic) => {
                let input = self.id(&topic);
                self.process(pid).dials.push(input);
                self.dial_later(pid, input);
            }
            Effect::Unlink(topic) => {
                let input = self.id(&topic);
                self.process(pid).dials.retain(|&dialled| dialled != input);
                self.hang_up(pid, &Peer::Input(topic));
            }
            Effect::Dismiss(topic) => self.hang_up(pid, &Peer::Subscriber(topic)),
            Effect::ToInput(topic, message) => self.send(pid, &Peer::Input(topic), Message::Up(message)),
            Effect::ToSubscriber(topic, message) => self.send(pid, &Peer::Subscriber(topic), Message::Down(message)),
            Effect::Call(call) => self.process(pid).replicas.submit(call),
            Effect::State(value) => self.judge_shown(pid, &value),
        }
    }

    pub(crate) fn try_publish(&mut self, id: Id, number: i64) -> bool {
        let now = self.clock(id);
        let Some(pid) = self.services[id].active.filter(|&pid| self.process(pid).frozen.is_none()) else {
            return false;
        };
        let (payload, serial) = self.payloads.borrow_mut().mint(id, number);
        let process = self.process(pid);
        let Ok(accepted) = process.node.publish(now, std::iter::once((payload, Trace::default()))) else {
            return false;
        };
        process.unacknowledged.push_back((accepted.end, serial, accepted.counter));
        self.wake(pid);
        true
    }

    fn sync(&mut self, pid: Pid) {
        let process = self.process(pid);
        let log = process.node.log_mut();
        let end = log.end();
        let unsynced = (log.synced.max(log.start())..end).any(|at| log.read(at).is_some_and(|v| v.is_published()));
        if !unsynced && !process.syncing {
            log.synced = end;
        }
        if !unsynced || std::mem::replace(&mut process.syncing, true) {
            return;
        }
        let delay = self.random.u64(50..MS);
        self.in_process(pid, delay, move |world| {
            let process = world.process(pid);
            (process.syncing, process.node.log_mut().synced) = (false, end);
            process.node.handle_synced(end);
            let id = process.service;
            while let Some((_, serial, counter)) = world.process(pid).unacknowledged.pop_front_if(|u| u.0 <= end) {
                world.judge.acknowledge(id, serial, counter, world.now);
            }
            world.wake(pid);
        });
    }
}
