//! The evaluation of the QPROP paper, and the graph on which its protocol starves.

use std::time::Instant;

use anyhow::Result;
use tokio::time::sleep;

use super::heading::*;
use super::{Run, largest};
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
            additions(run, &trial, found.rate).await?;
        }
        run.results.record("large-rate", &[(SYSTEM, system.name())], &figures);
        run.finish(trial, &setup)?;
    }
    Ok(())
}

/// Makes the additions one after another, at saturation. `before` is the rate without them.
async fn additions(run: &mut Run<'_>, trial: &Trial, before: f64) -> Result<()> {
    let (large, spacing) = (run.large, run.time / 4);
    let count = large.additions.len();
    if count == 0 {
        return Ok(());
    }
    let add_all = async {
        let (mut stages, mut to_wired) = (Vec::new(), 0.0);
        for made in 1..=count {
            let (start, spaced) = (Instant::now(), sleep(spacing));
            trial.up().rewire(large.after(made)).await?;
            to_wired += start.elapsed().as_secs_f64();
            spaced.await;
            stages.push((large.after(made).work(), start.elapsed().as_secs_f64()));
        }
        Ok((stages, to_wired / count as f64))
    };
    let (during, (stages, to_wired)) = trial.measure(Pace::Saturated, add_all).await?;
    let after = trial.measure_for(Pace::Saturated, run.time).await?.rate;
    let expected = expected_rate((large.graph.work(), before), (large.after(count).work(), after), &stages);
    let figures = [
        ("Before, events/s", before),
        ("During, events/s", during.rate),
        ("After, events/s", after),
        ("Expected during, events/s", expected),
        (ADDITIONS_COST, 100.0 * (1.0 - during.rate / expected)),
        ("Edit to wired, ms", to_wired * 1e3),
    ];
    run.results.record("additions", &[("Additions", &count.to_string())], &figures);
    Ok(())
}

/// The mean rate over `stages` of work and seconds if only the new edges cost anything. The time for one event is
/// taken to be linear in the work, between the two pairs of work and rate.
fn expected_rate(before: (f64, f64), after: (f64, f64), stages: &[(f64, f64)]) -> f64 {
    let slope = (1.0 / after.1 - 1.0 / before.1) / (after.0 - before.0);
    let events: f64 = stages.iter().map(|(work, time)| time / (1.0 / before.1 + slope * (work - before.0))).sum();
    events / stages.iter().map(|(_, time)| time).sum::<f64>()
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

#[test]
fn the_expected_rate_follows_the_work_of_each_stage() {
    let rate = expected_rate((10.0, 100.0), (40.0, 25.0), &[(20.0, 3.0), (40.0, 1.0)]);
    assert!((rate - (3.0 * 50.0 + 25.0) / 4.0).abs() < 1e-9, "{rate}");
}
