//! The glitch-free propagation protocol as a pure state machine: no I/O, no clock, no async.
//!
//! It builds on QPROP and QPROP^d, from Myter, Scholliers and De Meuter, *Distributed Reactive Programming for
//! Reactive Distributed Systems* (2019). Start reading at [`Node`].

mod clocks;
mod config;
mod counters;
mod cut;
pub mod dispatch;
mod effect;
mod input;
mod log;
mod message;
mod node;
mod status;
mod subscriber;
mod value;

pub use clocks::{COUNTER_LEAP, COUNTER_LIMIT, Clocks, Name, Names, Topic, counter_after};
pub use config::{Config, Limits, Now, Subscription, Wiring};
pub use effect::{Accepted, Argument, Call, Effect, LinkError, PublishError};
pub use log::Log;
pub use message::{Cutover, Down, Peer, Subscribe, Up};
pub use node::Node;
pub use status::{InputStatus, Status, SubscriberStatus, Wait};
pub use value::{Content, Stamp, Trace, Value};
