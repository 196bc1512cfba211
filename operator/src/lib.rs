//! Reconciles `ReactiveService`s into workloads, certificates and rewiring calls.

mod options;

pub use options::Options;

/// Runs the operator until it is told to stop.
pub fn run(options: Options) -> anyhow::Result<()> {
    anyhow::bail!("this build cannot reconcile services for {}", options.namespace)
}
