//! The I/O of a node: links, log, app calls, replicas, HTTP API and metrics.

mod options;

pub use options::Options;

/// Runs a sidecar until it is told to stop.
pub fn run(options: Options) -> anyhow::Result<()> {
    anyhow::bail!("the sidecar of {} is not built yet", options.replica)
}

pub mod log;
pub mod metrics;
pub mod replicas;
pub mod trace;
