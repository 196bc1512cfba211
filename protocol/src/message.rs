//! What travels on a link. A link is ordered, and loses messages only by going down.

use crate::{Clocks, Name, Stamp, Topic, Value};

/// From a node to one of its subscribers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Down {
    /// Exploration: the sender and all its ancestors. Sent once known, and whenever it changes.
    Ancestry(Vec<Name>),
    /// No earlier run of the subscriber can have seen a value beyond these clocks. Several add up.
    Horizon(Clocks),
    Value(Value),
    /// No value with an earlier stamp will follow.
    Promise(Stamp),
    /// Asks a descendant to turn on order until the cut-over has passed it, and to report its time.
    Prepare(Cutover),
    /// Answers [`Up::Settle`].
    Settled {
        cutover: Cutover,
        time: u64,
    },
    /// The source stops in good order at this counter, so a successor without its log may count on from there.
    Sealed(u64),
}

/// From a node to one of its inputs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Up {
    /// Says where the subscriber stands, and starts the values. Sent once on each link.
    Subscribe(Box<Subscribe>),
    /// Lets the input send values of this much more [cost](Value::cost).
    Credit(i64),
    /// The subscriber needs no value before the last one that these clocks cover.
    Done(Clocks),
    /// Whether the subscriber needs its values in the agreed order.
    Order(bool),
    /// Asks for a promise of at least this stamp.
    Want(Stamp),
    /// The subscriber can finish with nothing until it gets another value, so a full log must give way by one.
    Need,
    /// Asks an ancestor to report its time.
    Settle(Cutover),
    /// Answers [`Down::Prepare`].
    Prepared { cutover: Cutover, time: u64 },
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Subscribe {
    /// The last value that the subscriber received. A source that has lost its log adopts it.
    pub held: Option<Value>,
    /// Whether the input [sealed](Down::Sealed) its counter at `held`.
    pub sealed: bool,
    /// Where the subscriber's own subscribers stand, if it is replaying too.
    pub waypoints: Vec<Clocks>,
    /// Whether older values than the input's latest are of no use, as for an input that is joining.
    pub from_latest: bool,
    pub order: bool,
    /// The latest time that the subscriber has seen, which a restarted source must not stamp before.
    pub time: u64,
    pub credit: i64,
}

/// One change of subscriptions, named by its node and by the counter that the node will have after it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cutover {
    pub topic: Topic,
    pub counter: u64,
}

/// The far end of a link.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Peer {
    Input(Topic),
    Subscriber(Topic),
}
