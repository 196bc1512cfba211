//! The node's interface.
#![allow(unused_variables, dead_code)]

use std::time::Duration;

use bytes::Bytes;

use crate::*;

/// One service's part in the protocol.
///
/// Feed it with the `handle_*` methods, any number at a time. Then call [`Node::advance`], which does the work, and
/// carry out what [`Node::poll_effect`] yields. Call `advance` again at [`Node::deadline`].
pub struct Node<L> {
    log: L,
}

impl<L: Log> Node<L> {
    pub fn new(now: Now, config: Config, log: L) -> Self {
        todo!()
    }
    /// A link is made, and replaces any earlier one to that peer. `epoch` is that of the peer's active sidecar.
    pub fn handle_link_up(&mut self, peer: &Peer, epoch: u64) -> Result<(), LinkError> {
        todo!()
    }
    pub fn handle_link_down(&mut self, now: Now, peer: &Peer) {
        todo!()
    }
    pub fn handle_input(&mut self, input: &str, message: Down) {
        todo!()
    }
    pub fn handle_subscriber(&mut self, subscriber: &str, message: Up) {
        todo!()
    }
    /// A second result for one call is ignored. `trace` is the call's own span.
    pub fn handle_result(&mut self, sequence: u64, content: Content, trace: Trace) {
        todo!()
    }
    /// The log is synced up to the index `end`.
    pub fn handle_synced(&mut self, end: u64) {
        todo!()
    }
    /// Appends all of the events to the log, or none.
    pub fn publish(
        &mut self,
        now: Now,
        events: impl ExactSizeIterator<Item = (Bytes, Trace)> + Clone,
    ) -> Result<Accepted, PublishError> {
        todo!()
    }
    /// Starts a change of subscriptions. A wiring whose counter is not above that of the last one is ignored.
    pub fn rewire(&mut self, wiring: Wiring) {
        todo!()
    }
    pub fn set_subscribers(&mut self, subscribers: &[Topic]) {
        todo!()
    }
    pub fn set_limits(&mut self, limits: Limits) {
        todo!()
    }
    /// Begins an orderly stop: no more publishes and no new cuts.
    pub fn stop(&mut self) {
        todo!()
    }
    /// After [`Node::stop`]: every call has its result, and a source's subscribers are done with all of its values.
    pub fn is_drained(&self) -> bool {
        todo!()
    }
    pub fn advance(&mut self, now: Now) {
        todo!()
    }
    pub fn poll_effect(&mut self) -> Option<Effect> {
        todo!()
    }
    /// On the scale of [`Now::elapsed`]. An idle node has none.
    pub fn deadline(&self) -> Option<Duration> {
        todo!()
    }
    pub fn status(&self, now: Now) -> Status {
        todo!()
    }
    pub fn log(&self) -> &L {
        &self.log
    }
    pub fn log_mut(&mut self) -> &mut L {
        &mut self.log
    }
}
