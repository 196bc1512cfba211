//! What can befall a process.

use crate::network::SILENCE;
use crate::process::Pid;
use crate::provenance::Id;
use crate::world::{MS, World};

/// How long a source that is told to stop waits for its subscribers.
const GRACE: u64 = 2000 * MS;

impl World {
    /// Kills the service's active sidecar, which comes back with its disk.
    pub fn crash(&mut self, service: &str, downtime: u64) {
        self.restart(self.id(service), downtime, true);
    }

    /// The same, but it comes back with an empty disk.
    pub fn crash_losing_disk(&mut self, service: &str, downtime: u64) {
        self.restart(self.id(service), downtime, false);
    }

    /// Stops the sidecar in good order. It comes back with an empty disk.
    pub fn evict(&mut self, service: &str, downtime: u64) {
        let id = self.id(service);
        let Some(pid) = self.services[id].active else { return };
        self.narrate(|| format!("{service} is told to stop"));
        self.process(pid).node.stop();
        self.wake(pid);
        self.await_drained(pid, self.now + GRACE, downtime);
    }

    /// Stops the sidecar in its tracks for a while, as SIGSTOP does.
    pub fn freeze(&mut self, service: &str, duration: u64) {
        let Some(pid) = self.services[self.id(service)].active else { return };
        self.narrate(|| format!("{service} is frozen for {duration}"));
        let until = self.now + duration;
        let process = self.process(pid);
        process.frozen_until = process.frozen_until.max(until);
        process.frozen.get_or_insert_default();
        self.after(duration, move |world| {
            let due = world.processes[pid].as_mut().filter(|process| process.frozen_until <= until);
            for action in due.and_then(|process| process.frozen.take()).unwrap_or_default() {
                if world.processes[pid].is_some() {
                    action(world);
                }
            }
        });
        if duration > SILENCE {
            self.after(SILENCE, move |world| world.sever_links_of(pid, MS));
        }
    }

    /// Another replica takes the lease. The former holder believes itself active until it is fenced off, or until it
    /// next looks at the lease, `overlap` later.
    pub fn usurp(&mut self, service: &str, overlap: u64) {
        let id = self.id(service);
        let Some(former) = self.services[id].active else { return };
        self.boot(id);
        self.in_process(former, overlap, move |world| world.kill(former, MS));
    }

    fn await_drained(&mut self, pid: Pid, deadline: u64, downtime: u64) {
        self.in_process(pid, 5 * MS, move |world| {
            let (id, drained) = (world.process(pid).service, world.process(pid).node.is_drained());
            if world.services[id].active != Some(pid) {
                return;
            }
            if !drained && world.now < deadline {
                return world.await_drained(pid, deadline, downtime);
            }
            for peer in world.process(pid).links.keys().cloned().collect::<Vec<_>>() {
                world.hang_up(pid, &peer);
            }
            world.processes[pid] = None;
            world.services[id].active = None;
            world.boot_later(id, downtime);
        });
    }

    fn restart(&mut self, id: Id, downtime: u64, keeps_disk: bool) {
        let Some(pid) = self.services[id].active else { return };
        self.narrate(|| format!("{} crashes for {downtime}, keeping its disk: {keeps_disk}", self.name(id)));
        let log = self.processes[pid].as_ref().map(|process| process.node.log());
        self.services[id].disk = log.filter(|_| keeps_disk).map(|log| log.after_crash(&mut self.random));
        // A process that dies closes its sockets. A machine that dies leaves them silent.
        let notice = if self.random.bool() { MS } else { SILENCE };
        self.kill(pid, notice);
        self.boot_later(id, downtime);
    }

    pub(crate) fn boot_later(&mut self, id: Id, delay: u64) {
        self.after(delay, move |world| {
            if world.services[id].exists && world.services[id].active.is_none() {
                world.boot(id);
            }
        });
    }

    pub(crate) fn kill(&mut self, pid: Pid, notice: u64) {
        let Some(process) = self.processes[pid].take() else { return };
        self.services[process.service].active.take_if(|active| *active == pid);
        self.sever_links_of(pid, notice);
    }
}
