//! qprop beside its alternatives.

use anyhow::{Result, ensure};

use super::heading::*;
use super::{Run, largest};
use crate::graph::Graph;
use crate::system::System::*;
use crate::system::{Calls, Setup};
use crate::trial::Pace;

pub async fn rate(run: &mut Run<'_>) -> Result<()> {
    let cases = [
        ("rate", Calls::SINGLE, 0, &[Direct, JetStream, Qprop, QpropTls, QpropSingles, SidUp][..]),
        ("rate-concurrent", Calls::CONCURRENT, 0, &[Direct, JetStream, Qprop]),
        ("rate-batched", Calls::BATCHED, 0, &[Direct, JetStream, Qprop, QpropTls]),
        ("rate-slow", Calls::CONCURRENT, 2, &[Direct, JetStream, Qprop, SidUp]),
    ];
    for (table, calls, delay_millis, systems) in cases {
        let mut rates = Vec::new();
        for &system in systems {
            let mut setup = Setup { calls, ..Setup::new(system, Graph::fleet()) };
            setup.graph.services.iter_mut().for_each(|service| service.delay_millis = delay_millis);
            let trial = run.start(&setup).await?;
            let found = trial.measure_for(Pace::Saturated, run.time).await?;
            let memories = trial.peak_memories().await?;
            run.finish(trial, &setup)?;

            rates.push(found.rate);
            let mut figures = vec![(RATE, found.rate), (AGAINST_DIRECT, found.rate / rates[0])];
            figures.extend(rates.get(1).map(|jetstream| (AGAINST_JETSTREAM, found.rate / jetstream)));
            figures.push((CPU, found.cpu));
            if !memories.is_empty() {
                figures.extend([(CARRIER_CPU, found.carrier_cpu), (MEMORY, largest(&memories))]);
            }
            run.results.record(table, &[(SYSTEM, system.name())], &figures);
        }
    }
    Ok(())
}

/// The difference between a short and a long chain leaves out what a publish costs. For the direct driver, a hop is
/// one call.
pub async fn hop(run: &mut Run<'_>) -> Result<()> {
    let (hops, mut direct) = (run.size(10, 2), None);
    for system in [Direct, JetStream, Qprop, QpropTls] {
        let mut medians = Vec::new();
        for depth in [1, 1 + hops] {
            let setup = Setup::new(system, Graph::chain(1, depth));
            let trial = run.start(&setup).await?;
            medians.push(trial.measure_for(Pace::Open(300), run.time).await?.latency_millis(0.5));
            run.finish(trial, &setup)?;
        }
        let hop = (medians[1] - medians[0]) * 1e3 / hops as f64;
        let figures = [
            ("Short chain, p50, ms", medians[0]),
            ("Long chain, p50, ms", medians[1]),
            ("One hop, µs", hop),
            (AGAINST_DIRECT, hop / *direct.get_or_insert(hop)),
        ];
        run.results.record("hop", &[(SYSTEM, system.name())], &figures);
    }
    Ok(())
}

pub async fn glitches(run: &mut Run<'_>) -> Result<()> {
    let trial = run.start(&Setup::new(JetStreamLatest, Graph::fleet())).await?;
    trial.measure_for(Pace::Open(300), run.time).await?;
    // This also proves, on real processes, that the checks of the other scenarios can fail.
    let verdict = trial.finish(|verdict| {
        ensure!(verdict.glitches > 0, "a join on latest values must glitch, but the checker saw none");
        Ok(())
    })?;
    let figures = [
        ("Events", verdict.events as f64),
        ("Updates of the dashboard", verdict.updates as f64),
        ("Glitches", verdict.glitches as f64),
        ("Glitches, % of updates", 100.0 * verdict.glitches as f64 / verdict.updates as f64),
    ];
    run.results.record("glitches", &[(SYSTEM, JetStreamLatest.name())], &figures);
    Ok(())
}
