//! The I/O of a node: links, log, app calls, replicas, HTTP API and metrics.
//!
//! `startup` opens the ports, `supervisor` follows the election, and in the active replica `engine` runs the node.

mod admin;
pub mod api;
mod app;
mod assignment;
mod drain;
mod election;
mod engine;
#[doc(hidden)]
pub mod fuzz;
mod link;
pub mod log;
pub mod metrics;
mod options;
mod peer;
mod pooled;
pub mod replicas;
mod server;
mod sidecar;
mod slab;
mod startup;
mod supervisor;
mod throttle;
mod tls;
pub mod trace;
pub mod wire;

pub use options::Options;
pub use pooled::Pooled;
pub use server::Server;
pub use startup::{run, serve};
