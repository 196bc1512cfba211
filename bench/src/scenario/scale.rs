//! What qprop costs with no load, with more replicas, and with ten times as much of something.

use std::time::Instant;

use anyhow::Result;
use tokio::time::sleep;

use super::heading::*;
use super::{Run, largest};
use crate::graph::Graph;
use crate::system::{Setup, System};
use crate::trial::Pace;
use crate::usage::{CpuTimes, bytes_between};

pub async fn idle(run: &mut Run<'_>) -> Result<()> {
    let setup = Setup::new(System::Qprop, Graph::fleet());
    let trial = run.start(&setup).await?;
    // The last reports of what is done are still on their way.
    sleep(run.time / 4).await;
    let sidecars = trial.pids().await?.carriers;
    let (sent, start, cpu) = (bytes_between(&sidecars)?, Instant::now(), CpuTimes::of(&sidecars));
    sleep(run.time * 3).await;
    let (cpu, seconds) = (CpuTimes::of(&sidecars).micros_since(&cpu), start.elapsed().as_secs_f64());
    let sent = bytes_between(&sidecars)?.saturating_sub(sent);
    let links: usize = setup.graph.services.iter().map(|service| service.inputs.len()).sum();
    let figures = [
        ("A sidecar's CPU, % of a core", cpu / 1e4 / seconds / sidecars.len() as f64),
        ("A link's traffic, bytes/s", sent as f64 / seconds / links as f64),
        (MEMORY, largest(&trial.peak_memories().await?)),
    ];
    run.results.record("idle", &[("Graph", "fleet")], &figures);
    run.finish(trial, &setup)
}

pub async fn replicas(run: &mut Run<'_>) -> Result<()> {
    let mut one = None;
    for replicas in [1, 8] {
        let mut setup = Setup::new(System::Qprop, Graph::fleet());
        // Only `data`, since the events of `config` do not pass `geo`.
        setup.graph.turns = vec![0];
        for geo in setup.graph.services.iter_mut().filter(|service| service.name == "geo") {
            (geo.delay_millis, geo.replicas) = (20, replicas);
        }
        let trial = run.start(&setup).await?;
        let rate = trial.measure_for(Pace::Saturated, run.time).await?.rate;
        let figures = [(RATE, rate), (AGAINST_ONE, rate / *one.get_or_insert(rate))];
        run.results.record("replicas", &[("Replicas of geo", &replicas.to_string())], &figures);
        run.finish(trial, &setup)?;
    }
    Ok(())
}

pub async fn growth(run: &mut Run<'_>) -> Result<()> {
    let shaped = |graph| Setup::new(System::Qprop, graph);
    let dimensions: [(_, _, &dyn Fn(usize) -> Setup); 5] = [
        ("inputs to a join", 3, &|inputs| shaped(Graph::diamond(inputs))),
        ("subscribers to a topic", 3, &|subscribers| shaped(Graph::fan(subscribers))),
        ("depth", 3, &|depth| shaped(Graph::chain(1, depth))),
        ("sources", 2, &|sources| shaped(Graph::chain(sources, 3))),
        ("value size, bytes", 200, &|size| Setup { size, ..shaped(Graph::fleet()) }),
    ];
    for (dimension, usual, setup_at) in dimensions {
        let amounts = [usual, usual * run.size(10, 2)];
        let (mut costs, mut direct, mut works, mut memory) = (Vec::new(), Vec::new(), Vec::new(), 0.0);
        for setup in amounts.map(setup_at) {
            let trial = run.start(&setup).await?;
            costs.push(trial.measure_for(Pace::Saturated, run.time * 3 / 4).await?.carrier_cpu);
            works.push(setup.graph.work() * setup.size as f64);
            memory = largest(&trial.peak_memories().await?);
            run.finish(trial, &setup)?;

            // Ten times the processes on the same cores cost any system more than ten times as much.
            let setup = Setup { system: System::Direct, ..setup };
            let trial = run.start(&setup).await?;
            direct.push(trial.measure_for(Pace::Saturated, run.time / 4).await?.cpu);
            run.finish(trial, &setup)?;
        }
        let (cost, work) = (costs[1] / costs[0], works[1] / works[0]);
        let figures = [
            ("Before, µs/event", costs[0]),
            ("After, µs/event", costs[1]),
            ("Growth of work", work),
            (COST_PER_WORK, cost / work),
            ("The same for direct calls", direct[1] / direct[0] / work),
            (MEMORY, memory),
        ];
        let change = format!("{} to {}", amounts[0], amounts[1]);
        run.results.record("growth", &[("What grows", dimension), ("From", &change)], &figures);
    }
    Ok(())
}
