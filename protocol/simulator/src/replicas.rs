//! The apps of one service, behind the real dispatcher.

use std::collections::BTreeMap;

use qprop_protocol::dispatch::{Capacity, Dispatcher, Job, Standing};
use qprop_protocol::{Call, Content};

use crate::process::Pid;
use crate::provenance::Provenance;
use crate::world::World;

const KEYS: u64 = 5;

pub(crate) struct Replicas {
    dispatcher: Dispatcher,
    names: Vec<String>,
    started: usize,
    keyed: bool,
    calls: BTreeMap<u64, Call>,
}

impl Replicas {
    pub fn new(count: usize, random: &mut fastrand::Rng) -> Self {
        let capacity = Capacity { concurrency: random.usize(1..=2), batch: random.usize(1..=4), batch_bytes: 1 << 20 };
        let (dispatcher, calls) = (Dispatcher::new(capacity), BTreeMap::new());
        let mut replicas = Self { dispatcher, names: Vec::new(), started: 0, keyed: random.bool(), calls };
        replicas.grow_to(count);
        replicas
    }

    pub fn submit(&mut self, call: Call) {
        let key = self.keyed.then(|| call.clocks.digest() as u64 % KEYS);
        self.dispatcher.push(Job { sequence: call.sequence, key, bytes: 0 });
        self.calls.insert(call.sequence, call);
    }

    fn grow_to(&mut self, count: usize) {
        while self.names.len() < count {
            self.started += 1;
            let name = format!("replica-{}", self.started);
            self.dispatcher.set_replica(&name, Standing::Ready);
            self.names.push(name);
        }
    }
}

impl World {
    /// Kills the oldest replica's app, and as many more as needed, and starts others to make up the number.
    pub fn scale(&mut self, service: &str, count: usize) {
        let Some(pid) = self.services[self.id(service)].active else { return };
        let replicas = &mut self.process(pid).replicas;
        for name in replicas.names.drain(..replicas.names.len().saturating_sub(count).max(1)) {
            replicas.dispatcher.remove_replica(&name);
        }
        replicas.grow_to(count);
        self.wake(pid);
    }

    pub(crate) fn dispatch(&mut self, pid: Pid) {
        while let Some(handout) = self.process(pid).replicas.dispatcher.poll() {
            let results: Vec<_> = handout.calls.iter().map(|&sequence| self.update(pid, sequence)).collect();
            let delay = self.random.u64(..=self.options.call_time);
            self.in_process(pid, delay, move |world| {
                let process = world.process(pid);
                if process.replicas.dispatcher.finish(handout.ticket).is_some() {
                    for (sequence, result) in handout.calls.into_iter().zip(results) {
                        let trace = process.replicas.calls.remove(&sequence).map(|call| call.trace);
                        process.node.handle_result(sequence, result, trace.unwrap_or_default());
                    }
                    world.wake(pid);
                }
            });
        }
    }

    /// The app's update function, which is where a glitch would do its harm.
    fn update(&mut self, pid: Pid, sequence: u64) -> Content {
        let id = self.process(pid).service;
        let call = self.process(pid).replicas.calls[&sequence].clone();
        let arguments: Vec<_> = call.arguments.iter().filter_map(|a| self.payloads.borrow().load(&a.content)).collect();
        let numbers: Vec<i64> = arguments.iter().map(|argument| argument.number).collect();
        let (result, glitch) = Provenance::derived(id, &arguments, (self.services[id].function)(&numbers));
        if glitch {
            self.judge.glitch(format!("{} was called with {arguments:?}", self.name(id)));
        }
        Content::Json(self.payloads.borrow_mut().store(result))
    }
}
