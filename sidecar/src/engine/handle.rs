//! How the rest of the sidecar talks to the engine.

use std::sync::Arc;

use qprop_api::control::Report;
use qprop_protocol::Topic;
use tokio::sync::{mpsc, oneshot};

use super::publishing::{Publish, Published};
use super::readers::Readers;
use crate::link::{Connection, Link};

pub struct Snapshot {
    pub report: Report,
    pub log_bytes: u64,
}

pub(super) enum Command {
    Publish(Publish, oneshot::Sender<Published>),
    Subscriber { topic: Topic, epoch: u64, link: Box<Link> },
    Worker { name: String, address: String, connection: Connection },
    Reassign,
    Snapshot(oneshot::Sender<Snapshot>),
    DeadLetters(oneshot::Sender<String>),
    Stop,
}

/// Of use for one term. Its questions are answered with `None` once that has ended.
#[derive(Clone)]
pub struct Handle {
    pub(super) epoch: u64,
    /// Each connection has one request in hand at most, which bounds the queue.
    pub(super) commands: mpsc::UnboundedSender<Command>,
    pub(super) readers: Arc<Readers>,
}

impl Handle {
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    pub fn readers(&self) -> &Arc<Readers> {
        &self.readers
    }

    /// `None` means that the events may have reached the log, or not.
    pub async fn publish(&self, publish: Publish) -> Option<Published> {
        self.ask(|reply| Command::Publish(publish, reply)).await
    }

    /// It reflects every earlier command.
    pub async fn snapshot(&self) -> Option<Snapshot> {
        self.ask(Command::Snapshot).await
    }

    /// A JSON array.
    pub async fn dead_letters(&self) -> Option<String> {
        self.ask(Command::DeadLetters).await
    }

    pub fn add_subscriber(&self, topic: Topic, epoch: u64, link: Link) {
        self.tell(Command::Subscriber { topic, epoch, link: Box::new(link) });
    }

    pub fn add_worker(&self, name: String, address: String, connection: Connection) {
        self.tell(Command::Worker { name, address, connection });
    }

    /// The sidecar has a new assignment.
    pub fn reassign(&self) {
        self.tell(Command::Reassign);
    }

    /// Begins an orderly stop.
    pub fn stop(&self) {
        self.tell(Command::Stop);
    }

    pub fn has_ended(&self) -> bool {
        self.commands.is_closed()
    }

    fn tell(&self, command: Command) {
        let _ = self.commands.send(command);
    }

    async fn ask<T>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.tell(command(reply));
        answer.await.ok()
    }
}
