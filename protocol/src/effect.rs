//! What a node asks of its owner, and why it may refuse.

use crate::{Clocks, Content, Down, Topic, Trace, Up, Value};

#[derive(Debug)]
pub enum Effect {
    /// Make a link to this input, and make it again whenever it goes down.
    Link(Topic),
    /// Close the link to this input for good.
    Unlink(Topic),
    /// Close this former subscriber's link.
    Dismiss(Topic),
    ToInput(Topic, Up),
    ToSubscriber(Topic, Down),
    /// Call the app, and give the result to [`Node::handle_result`](crate::Node::handle_result), in any order.
    Call(Call),
    /// The topic's new state, as readers may see it. A replay is withheld until it has caught up.
    State(Value),
}

#[derive(Clone, Debug)]
pub struct Call {
    /// Rises with each cut of this node.
    pub sequence: u64,
    /// The cut. Its [digest](Clocks::digest) is the call's id.
    pub clocks: Clocks,
    /// In the order of the subscriptions. Only an optional input can be absent or an error.
    pub arguments: Vec<Argument>,
    /// Of the event that caused the call.
    pub trace: Trace,
}

#[derive(Clone, Debug)]
pub struct Argument {
    pub topic: Topic,
    pub content: Content,
    pub changed: bool,
}

/// Publishes that the log has taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Accepted {
    /// Of the last one.
    pub counter: u64,
    /// They may be acknowledged once the log is synced up to this index.
    pub end: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PublishError {
    #[error("the topic is derived from its subscriptions, so it takes no publishes")]
    NotSource,
    #[error("the source is still starting")]
    Starting,
    #[error("the source is stopping")]
    Stopping,
    #[error("the buffer is full of values that {} has yet to finish with", .0.as_deref().unwrap_or("a subscriber"))]
    Full(Option<Topic>),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkError {
    #[error("the two services are not wired to each other")]
    NotWired,
    #[error("a sidecar with the later epoch {0} has taken over")]
    Fenced(u64),
}
