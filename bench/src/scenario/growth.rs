//! What qprop costs with ten times as much of something.

use anyhow::Result;
use futures::future::try_join_all;

use super::heading::*;
use super::{Run, largest};
use crate::graph::Graph;
use crate::system::{Setup, System};
use crate::trial::{Measurement, Pace};

struct Cost {
    /// Of the sidecars and of the apps, in microseconds an event.
    cpu: f64,
    app_cpu: f64,
    work: f64,
    memory: f64,
}

impl Cost {
    /// With `copies` of the graph on the machine at once.
    async fn of(run: &mut Run<'_>, setup: &Setup, copies: usize) -> Result<Self> {
        let mut trials = Vec::new();
        for _ in 0..copies {
            trials.push(run.start(setup).await?);
        }
        let found = try_join_all(trials.iter().map(|trial| trial.measure_for(Pace::Saturated, run.time))).await?;
        let events: f64 = found.iter().map(|one| one.events).sum();
        let mean =
            |figure: fn(&Measurement) -> f64| found.iter().map(|one| figure(one) * one.events / events).sum::<f64>();
        let (cpu, app_cpu) = (mean(|one| one.carrier_cpu), mean(|one| one.app_cpu));
        let memory = largest(&trials[0].peak_memories().await?);
        trials.into_iter().try_for_each(|trial| run.finish(trial, setup))?;
        Ok(Self { cpu, app_cpu, work: setup.graph.work() * setup.size as f64, memory })
    }

    fn for_its_work(&self) -> f64 {
        self.cpu / self.work
    }
}

pub async fn measure(run: &mut Run<'_>) -> Result<()> {
    let shaped = |graph| Setup::new(System::Qprop, graph);
    let dimensions: [(_, _, &dyn Fn(usize) -> Setup); 5] = [
        ("inputs to a join", 3, &|inputs| shaped(Graph::diamond(inputs))),
        ("subscribers to a topic", 3, &|subscribers| shaped(Graph::fan(subscribers))),
        ("depth", 3, &|depth| shaped(Graph::chain(1, depth))),
        ("sources", 2, &|sources| shaped(Graph::chain(sources, 3))),
        ("value size, bytes", 200, &|size| Setup { size, ..shaped(Graph::fleet()) }),
    ];
    let factor = run.size(10, 2);
    for (dimension, amount, setup_at) in dimensions {
        let (usual, grown) = (setup_at(amount), setup_at(amount * factor));
        let (before, after) = (Cost::of(run, &usual, 1).await?, Cost::of(run, &grown, 1).await?);
        let mut figures = vec![
            ("Before, µs/event", before.cpu),
            ("After, µs/event", after.cpu),
            ("Growth of work", after.work / before.work),
            (COST_PER_WORK, after.for_its_work() / before.for_its_work()),
            ("The same for the apps", (after.app_cpu / before.app_cpu) / (after.work / before.work)),
        ];
        // The copies crowd the cores as much as the grown graph does, while nothing in any of them has grown.
        if grown.graph.derived().len() > usual.graph.derived().len() {
            let copies = Cost::of(run, &usual, factor).await?;
            figures.push((AGAINST_COPIES, after.for_its_work() / copies.for_its_work()));
        }
        figures.push((MEMORY, after.memory));
        let change = format!("{amount} to {}", amount * factor);
        run.results.record("growth", &[("What grows", dimension), ("From", &change)], &figures);
    }
    Ok(())
}
