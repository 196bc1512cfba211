//! Links between processes: ordered, slow by random amounts, and lossy only by going down.

mod sabotage;

use std::collections::BTreeMap;

use qprop_protocol::{Down, LinkError, Name, Peer, Up};

pub use self::sabotage::Sabotage;
use crate::process::Pid;
use crate::provenance::Id;
use crate::world::{MS, World};

pub(crate) type LinkId = usize;

/// How long it takes to notice that a link has gone silent.
pub(crate) const SILENCE: u64 = 60 * MS;

#[derive(Debug)]
pub(crate) enum Message {
    Up(Up),
    Down(Down),
}

struct Link {
    /// The input's process, then the subscriber's.
    ends: [Pid; 2],
    services: [Id; 2],
    /// Messages in flight are lost.
    severed: bool,
    /// When the last message to each end arrives.
    arrivals: [u64; 2],
}

#[derive(Default)]
pub(crate) struct Network {
    links: Vec<Link>,
    delays: BTreeMap<[Id; 2], u64>,
    /// For each service, until when no link can be made to it or from it.
    cut_off: BTreeMap<Id, u64>,
    /// The same for one edge.
    broken: BTreeMap<[Id; 2], u64>,
    pub messages: u64,
}

impl World {
    /// Fixes how long messages take between an input and a subscriber.
    pub fn delay(&mut self, input: &str, subscriber: &str, delay: u64) {
        self.network.delays.insert([self.id(input), self.id(subscriber)], delay);
    }

    /// How many messages all links have carried.
    pub fn messages(&self) -> u64 {
        self.network.messages
    }

    /// Cuts a service off from all others.
    pub fn isolate(&mut self, service: &str, duration: u64) {
        self.narrate(|| format!("{service} is cut off for {duration}"));
        let id = self.id(service);
        let until = self.network.cut_off.entry(id).or_default();
        *until = (*until).max(self.now + duration);
        self.sever(SILENCE.min(duration), |link| link.services.contains(&id));
    }

    /// Breaks one edge.
    pub fn partition(&mut self, input: &str, subscriber: &str, duration: u64) {
        self.narrate(|| format!("the edge from {input} to {subscriber} breaks for {duration}"));
        let edge = [self.id(input), self.id(subscriber)];
        let until = self.network.broken.entry(edge).or_default();
        *until = (*until).max(self.now + duration);
        self.sever(SILENCE.min(duration), |link| link.services == edge);
    }

    /// Each end notices by itself, within `notice`.
    pub(crate) fn sever_links_of(&mut self, pid: Pid, notice: u64) {
        self.sever(notice, |link| link.ends.contains(&pid));
    }

    fn sever(&mut self, notice: u64, chosen: impl Fn(&Link) -> bool) {
        for id in 0..self.network.links.len() {
            if chosen(&self.network.links[id]) && !std::mem::replace(&mut self.network.links[id].severed, true) {
                for end in 0..2 {
                    let delay = self.random.u64(..=notice);
                    self.notice_closed(id, end, delay);
                }
            }
        }
    }

    fn peer(&self, link: LinkId, end: usize) -> Peer {
        let far = self.name(self.network.links[link].services[1 - end]);
        if end == 0 { Peer::Subscriber(far) } else { Peer::Input(far) }
    }

    fn notice_closed(&mut self, link: LinkId, end: usize, delay: u64) {
        let (Link { ends, services, .. }, peer) = (&self.network.links[link], self.peer(link, end));
        let (pid, own, input) = (ends[end], services[end], services[0]);
        self.in_process(pid, delay, move |world| {
            let (now, process) = (world.clock(own), world.process(pid));
            if process.links.get(&peer) == Some(&link) {
                process.links.remove(&peer);
                process.node.handle_link_down(now, &peer);
                world.wake(pid);
                if end == 1 {
                    world.dial_later(pid, input);
                }
            }
        });
    }

    /// Closes a link in good order: what is in flight to the far end still arrives.
    pub(crate) fn hang_up(&mut self, pid: Pid, peer: &Peer) {
        if let Some(link) = self.process(pid).links.remove(peer) {
            let far = usize::from(matches!(peer, Peer::Subscriber(_)));
            let delay = self.transit(link, far);
            self.notice_closed(link, far, delay);
        }
    }

    pub(crate) fn dial_later(&mut self, pid: Pid, input: Id) {
        let delay = self.random.u64(MS..15 * MS);
        self.in_process(pid, delay, move |world| {
            let peer = Peer::Input(world.name(input));
            let process = world.process(pid);
            if process.dials.contains(&input) && !process.links.contains_key(&peer) && !world.dial(pid, input) {
                world.dial_later(pid, input);
            }
        });
    }

    fn dial(&mut self, pid: Pid, input: Id) -> bool {
        let own = self.process(pid).service;
        let services = [input, own];
        let blocks =
            [self.network.cut_off.get(&input), self.network.cut_off.get(&own), self.network.broken.get(&services)];
        // Any sidecar that believes itself active may answer.
        let answers =
            |pid: &Pid| self.processes[*pid].as_ref().is_some_and(|p| p.service == input && p.frozen.is_none());
        let candidates: Vec<Pid> = (0..self.processes.len()).filter(answers).collect();
        let reachable = blocks.into_iter().flatten().all(|&until| until <= self.now);
        let Some(far) = self.random.choice(candidates).filter(|_| reachable) else { return false };

        let (link, ends) = (self.network.links.len(), [far, pid]);
        self.network.links.push(Link { ends, services, severed: false, arrivals: [0; 2] });
        for end in 0..2 {
            let (peer, epoch) = (self.peer(link, end), self.process(ends[1 - end]).epoch);
            if let Err(refusal) = self.process(ends[end]).node.handle_link_up(&peer, epoch) {
                self.notice_closed(link, 0, MS);
                if matches!(refusal, LinkError::Fenced(_)) {
                    self.in_process(ends[1 - end], MS, move |world| world.kill(ends[1 - end], MS));
                }
                return false;
            }
            self.hang_up(ends[end], &peer);
            self.process(ends[end]).links.insert(peer, link);
            self.wake(ends[end]);
        }
        self.narrate(|| format!("{} links to {}", self.name(own), self.name(input)));
        true
    }

    fn transit(&mut self, link: LinkId, to: usize) -> u64 {
        let link = &mut self.network.links[link];
        let base = *self.network.delays.entry(link.services).or_insert_with(|| self.random.u64(200..3 * MS));
        link.arrivals[to] = link.arrivals[to].max(self.now + base + self.random.u64(..600));
        link.arrivals[to] - self.now
    }

    pub(crate) fn send(&mut self, pid: Pid, peer: &Peer, message: Message) {
        let Some(&link) = self.process(pid).links.get(peer) else { return };
        let to = usize::from(matches!(peer, Peer::Subscriber(_)));
        let Some(message) = self.tamper(link, message) else { return };
        let (receiver, sender, delay) =
            (self.network.links[link].ends[to], self.peer(link, to), self.transit(link, to));
        self.network.messages += 1;
        self.in_process(receiver, delay, move |world| {
            if world.network.links[link].severed || world.process(receiver).links.get(&sender) != Some(&link) {
                return;
            }
            world.narrate(|| format!("{:?} hears {sender:?}: {}", world.peer(link, 1 - to), summary(&message)));
            let (Peer::Input(topic) | Peer::Subscriber(topic)) = &sender;
            match message {
                Message::Up(message) => world.process(receiver).node.handle_subscriber(topic, message),
                Message::Down(message) => world.process(receiver).node.handle_input(topic, message),
            }
            world.wake(receiver);
        });
    }
}

fn summary(message: &Message) -> String {
    match message {
        Message::Down(Down::Value(value)) => format!("{:?}", value.clocks),
        Message::Down(Down::Ancestry(names)) => {
            format!("ancestry {:?}", names.iter().map(Name::topic).collect::<Vec<_>>())
        }
        Message::Up(Up::Subscribe(subscribe)) => {
            let held = subscribe.held.as_ref().map(|value| &value.clocks);
            format!("subscribe from {held:?} by {:?}, order {}", subscribe.waypoints, subscribe.order)
        }
        Message::Down(other) => format!("{other:?}"),
        Message::Up(other) => format!("{other:?}"),
    }
}
