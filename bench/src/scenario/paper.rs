//! The evaluation of the QPROP paper, and the graph on which its protocol starves.

use anyhow::Result;

use super::heading::*;
use super::{Run, additions, largest};
use crate::graph::Graph;
use crate::system::System::*;
use crate::system::{Setup, System};
use crate::trial::{Pace, Trial};

/// A system that delivers less than this share of the load is saturated, and is offered no more.
const KEEPING_UP: f64 = 0.9;

async fn climb(run: &mut Run<'_>, trial: &Trial, table: &str, system: System, loads: &[u64]) -> Result<()> {
    for &load in run.size(loads, &loads[..1]) {
        // The higher loads give enough samples sooner.
        let time = if load <= 300 { run.time } else { run.time / 2 };
        let found = trial.measure_for(Pace::Open(load), time).await?;
        let (p50, p99) = (found.latency_millis(0.5), found.latency_millis(0.99));
        let figures = [(RATE, found.rate), (P50, p50), (P99, p99), (CPU, found.cpu)];
        run.results.record(table, &[(SYSTEM, system.name()), (LOAD, &load.to_string())], &figures);
        if found.rate < load as f64 * KEEPING_UP {
            break;
        }
    }
    Ok(())
}

pub async fn fleet(run: &mut Run<'_>) -> Result<()> {
    for system in [Direct, JetStream, Qprop, SidUp] {
        let setup = Setup::new(system, Graph::fleet());
        let trial = run.start(&setup).await?;
        climb(run, &trial, "fleet", system, &[45, 75, 300, 1000, 2500, 5000, 10_000, 20_000, 40_000]).await?;
        run.finish(trial, &setup)?;
    }
    Ok(())
}

pub async fn large(run: &mut Run<'_>) -> Result<()> {
    for system in [Direct, Qprop, SidUp] {
        let setup = Setup::new(system, run.large.graph.clone());
        let trial = run.start(&setup).await?;
        climb(run, &trial, "large", system, &[85, 500, 1000, 2000, 4000]).await?;
        let found = trial.measure_for(Pace::Saturated, run.time).await?;
        let mut figures = vec![(RATE, found.rate), (CPU, found.cpu)];
        if system == Qprop {
            figures.extend([(CARRIER_CPU, found.carrier_cpu), (MEMORY, largest(&trial.peak_memories().await?))]);
            additions::measure(run, &trial).await?;
        }
        run.results.record("large-rate", &[(SYSTEM, system.name())], &figures);
        run.finish(trial, &setup)?;
    }
    Ok(())
}

pub async fn diamond(run: &mut Run<'_>) -> Result<()> {
    let setup = Setup::new(Qprop, Graph::double_diamond());
    let trial = run.start(&setup).await?;
    let found = trial.measure_for(Pace::Open(2000), run.time * 2).await?;
    let (p50, p99) = (found.latency_millis(0.5), found.latency_millis(0.99));
    let figures = [(RATE, found.rate), (P50, p50), (P99, p99), (CPU, found.cpu)];
    run.results.record("diamond", &[(LOAD, "1,000 at each source")], &figures);
    run.finish(trial, &setup)
}
