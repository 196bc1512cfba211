//! The `hold` command: one system under one load, for as long as a profiler needs.

use std::num::{NonZeroU64, NonZeroUsize};
use std::time::Duration;

use anyhow::Result;

use crate::graph::Graph;
use crate::large::Large;
use crate::report::summary;
use crate::system::{Calls, Programs, Setup, System};
use crate::trial::{Pace, Trial};

#[derive(clap::Args)]
pub struct Options {
    system: System,
    /// A chain of this many services, in place of the fleet.
    #[arg(long, group = "graph")]
    chain: Option<NonZeroUsize>,
    /// A source with this many subscribers.
    #[arg(long, group = "graph")]
    fan: Option<NonZeroUsize>,
    /// A fan of this width that meets in one join.
    #[arg(long, group = "graph")]
    join: Option<NonZeroUsize>,
    /// The large graph, with this many of its additions.
    #[arg(long, group = "graph", value_parser = clap::value_parser!(u8).range(..=20))]
    large: Option<u8>,
    /// Events a second. Without it, as many as the system takes.
    #[arg(long)]
    rate: Option<NonZeroU64>,
    #[arg(long, default_value = "1")]
    concurrency: NonZeroUsize,
    #[arg(long, default_value = "1")]
    batch: NonZeroUsize,
    #[arg(long, default_value = "10")]
    seconds: NonZeroU64,
    #[command(flatten)]
    programs: Programs,
}

impl Options {
    fn graph(&self) -> Graph {
        let shapes = [
            self.chain.map(|depth| Graph::chain(1, depth.get())),
            self.fan.map(|width| Graph::fan(width.get())),
            self.join.map(|width| Graph::diamond(width.get())),
            self.large.map(|additions| Large::of_paper_shape().after(additions.into())),
        ];
        shapes.into_iter().flatten().next().unwrap_or_else(Graph::fleet)
    }
}

pub async fn hold(options: Options) -> Result<()> {
    let calls = Calls { concurrency: options.concurrency.get(), batch: options.batch.get() };
    let setup = Setup { calls, ..Setup::new(options.system, options.graph()) };
    let trial = Trial::start(&options.programs, &setup).await?;
    println!("{:?}", trial.pids().await?);
    let pace = options.rate.map_or(Pace::Saturated, |rate| Pace::Open(rate.get()));
    let found = trial.measure_for(pace, Duration::from_secs(options.seconds.get())).await?;
    let (p50, p99) = (found.latency_millis(0.5), found.latency_millis(0.99));
    println!("{:.0} events/s, p50 {p50} ms, p99 {p99} ms", found.rate);
    println!("{:.1} µs of CPU an event, {:.1} of them in carriers", found.cpu, found.carrier_cpu);
    println!("Peak memory of the carriers: {:.1?} MB", trial.peak_memories().await?);
    println!("{}", summary(&trial.finish(|verdict| verdict.ensure_clean(setup.is_in_order()))?));
    Ok(())
}
