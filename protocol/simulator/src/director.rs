//! A simulated director. It stores each assignment before it sends it, as the real ones do.

use std::collections::{BTreeMap, BTreeSet};

use qprop_protocol::{Subscription, Wiring, counter_after};

use crate::provenance::Id;
use crate::world::{MS, Service, World};

impl World {
    /// Adds a service, or makes a deleted one again.
    pub fn add(&mut self, name: &str, inputs: &[&str]) {
        let service = self.services.iter().position(|service| *service.topic == *name);
        let id = service.unwrap_or(self.services.len());
        if service.is_none() {
            self.services.push(Service {
                topic: name.into(),
                exists: false,
                wiring: Wiring::default(),
                subscribers: Vec::new(),
                new: true,
                epoch: 0,
                active: None,
                disk: None,
                skew: self.random.u64(..=self.options.skew),
                initial: 0,
                function: |numbers| numbers.iter().sum(),
            });
        }
        let inputs: Vec<Id> = inputs.iter().map(|input| self.id(input)).collect();
        // The paths into a new contested join are not yet in order, so it has to join them by a cut-over.
        let detached = self.now > 0 && self.is_contested(&inputs);
        // Of a deleted service, a director remembers only the name.
        let counter = if service.is_some() { self.clock(0).wall } else { 0 };
        let subscriptions = self.subscriptions(&inputs, !detached);
        let service = &mut self.services[id];
        (service.exists, service.wiring) = (true, Wiring { counter, subscriptions });
        self.narrate(|| format!("{name} is added"));
        self.judge.begin(id, if self.now == 0 { self.sources_of(id) } else { BTreeSet::new() });
        self.assign(id);
        let delay = self.random.u64(1..30 * MS);
        self.boot_later(id, delay);
        if detached {
            let counter = self.services[id].wiring.counter;
            self.after(delay + MS, move |world| {
                if world.services[id].exists
                    && world.services[id].wiring.counter == counter
                    && !world.closes_cycle(id, &inputs)
                {
                    let alive: Vec<Id> = inputs.into_iter().filter(|&input| world.services[input].exists).collect();
                    world.store(id, world.subscriptions(&alive, true));
                }
            });
        }
    }

    /// Removes a service's edges one subscriber at a time, and then the service.
    pub fn retire(&mut self, name: &str) {
        let id = self.id(name);
        for subscriber in self.services[id].subscribers.clone() {
            self.unlink(subscriber, name);
            self.await_rewiring();
        }
        self.delete(name);
    }

    /// Deletes a service at once. Those that subscribe to it go on without the edge.
    pub fn delete(&mut self, name: &str) {
        let id = self.id(name);
        self.narrate(|| format!("{name} is deleted"));
        for pid in 0..self.processes.len() {
            if self.processes[pid].as_ref().is_some_and(|process| process.service == id) {
                self.kill(pid, MS);
            }
        }
        let service = &mut self.services[id];
        (service.exists, service.new, service.disk) = (false, false, None);
        for subscriber in std::mem::take(&mut service.subscribers) {
            self.unlink(subscriber, name);
        }
        self.release_inputs(id);
    }

    fn unlink(&mut self, subscriber: Id, input: &str) {
        let mut subscriptions = self.services[subscriber].wiring.subscriptions.clone();
        subscriptions.iter_mut().for_each(|s| s.linked &= *s.topic != *input);
        if subscriptions != self.services[subscriber].wiring.subscriptions {
            self.store(subscriber, subscriptions);
        }
    }

    /// Gives a service other subscriptions, in one cut-over. None makes it a source.
    pub fn rewire(&mut self, service: &str, inputs: &[&str]) {
        let (id, inputs): (_, Vec<_>) = (self.id(service), inputs.iter().map(|input| self.id(input)).collect());
        assert!(!self.closes_cycle(id, &inputs), "a director never lets the wiring hold a cycle");
        self.store(id, self.subscriptions(&inputs, true));
    }

    /// A director makes one change at a time, but does not wait for ever.
    pub fn await_rewiring(&mut self) {
        let patience = self.now + 3000 * MS;
        while self.is_rewiring() && self.now < patience {
            self.run_for(5 * MS);
        }
    }

    /// Gives a higher counter to a service that has counted past its stored one. Says whether there was one.
    pub(crate) fn renumber(&mut self) -> bool {
        let is_outrun = |&id: &Id| self.status_of(id).is_some_and(|status| status.is_outrun());
        let Some(id) = self.living().find(is_outrun) else { return false };
        self.store(id, self.services[id].wiring.subscriptions.clone());
        true
    }

    fn is_rewiring(&self) -> bool {
        self.living().any(|id| {
            let stored = self.services[id].wiring.counter;
            self.status_of(id).is_some_and(|status| status.passing || status.wiring.counter != stored)
        })
    }

    pub(crate) fn living(&self) -> impl Iterator<Item = Id> {
        (0..self.services.len()).filter(|&id| self.services[id].exists)
    }

    pub(crate) fn inputs_of(&self, id: Id) -> Vec<Id> {
        self.services[id].wiring.inputs().map(|topic| self.id(topic)).collect()
    }

    /// Counts the edges that are still being removed, too.
    pub(crate) fn closes_cycle(&self, id: Id, inputs: &[Id]) -> bool {
        inputs.contains(&id) || self.services[id].subscribers.iter().any(|&below| self.closes_cycle(below, inputs))
    }

    pub(crate) fn sources_of(&self, id: Id) -> BTreeSet<Id> {
        match self.services[id].wiring.is_source() {
            true => [id].into(),
            false => self.inputs_of(id).into_iter().flat_map(|input| self.sources_of(input)).collect(),
        }
    }

    pub(crate) fn is_contested(&self, inputs: &[Id]) -> bool {
        let mut paths = BTreeMap::<Id, usize>::new();
        inputs.iter().flat_map(|&input| self.sources_of(input)).for_each(|id| *paths.entry(id).or_default() += 1);
        paths.values().filter(|&&count| count > 1).count() > 1
    }

    fn subscriptions(&self, inputs: &[Id], linked: bool) -> Vec<Subscription> {
        // Optional, since an absent result would carry no provenance to judge.
        inputs.iter().map(|&input| Subscription { topic: self.name(input), optional: true, linked }).collect()
    }

    fn next_counter(&self, id: Id) -> u64 {
        let wiring = &self.services[id].wiring;
        let counted = self.status_of(id).map_or(0, |status| status.counter);
        // The director's clock is that of the first service.
        counter_after(wiring.counter.max(counted), self.clock(0).wall)
    }

    fn store(&mut self, id: Id, subscriptions: Vec<Subscription>) {
        let wiring = Wiring { counter: self.next_counter(id), subscriptions };
        self.narrate(|| format!("{} is to have {wiring:?}", self.name(id)));
        self.services[id].wiring = wiring;
        self.assign(id);
    }

    fn assign(&mut self, id: Id) {
        for input in self.inputs_of(id) {
            if !self.services[input].subscribers.contains(&id) {
                self.services[input].subscribers.push(id);
                self.deliver(input);
            }
        }
        self.deliver(id);
        self.release_inputs(id);
    }

    /// Once the service has let go of a former input, that no longer keeps values for it.
    fn release_inputs(&mut self, id: Id) {
        let service = &self.services[id];
        let wired = if service.exists { self.inputs_of(id) } else { Vec::new() };
        let is_former = |input: &Id| !wired.contains(input) && self.services[*input].subscribers.contains(&id);
        let former: Vec<Id> = (0..self.services.len()).filter(is_former).collect();
        let status = self.status_of(id).filter(|_| service.exists);
        let (read, former): (Vec<Id>, Vec<Id>) = former
            .into_iter()
            .partition(|&input| status.as_ref().is_some_and(|status| status.reads(&self.name(input))));
        if !read.is_empty() {
            self.after(5 * MS, move |world| world.release_inputs(id));
        }
        for input in former {
            self.services[input].subscribers.retain(|&subscriber| subscriber != id);
            self.deliver(input);
        }
    }

    fn deliver(&mut self, id: Id) {
        let Some(pid) = self.services[id].active else { return };
        let delay = self.random.u64(..MS);
        self.in_process(pid, delay, move |world| {
            let service = &world.services[id];
            let subscribers: Vec<_> = service.subscribers.iter().map(|&subscriber| world.name(subscriber)).collect();
            let wiring = service.wiring.clone();
            let node = &mut world.process(pid).node;
            node.set_subscribers(&subscribers);
            node.rewire(wiring);
            world.wake(pid);
        });
    }
}
