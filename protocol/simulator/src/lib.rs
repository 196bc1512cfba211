//! Runs the real protocol in a seeded, simulated world, and judges it without trusting its clocks.
//!
//! [`World`] is the stage for scenario tests. [`schedule::run`] draws a whole graph, load and faults from one seed.

mod director;
mod faults;
mod judge;
mod memory_log;
mod network;
mod process;
mod provenance;
mod replicas;
pub mod schedule;
mod world;

pub use judge::Verdict;
pub use memory_log::MemoryLog;
pub use network::Sabotage;
pub use world::{MS, Options, World};
