//! What it costs to add subscriptions to a saturated graph, beyond the work of the new edges.

use std::time::Instant;

use anyhow::Result;
use futures::FutureExt;
use tokio::time::sleep;

use super::Run;
use super::heading::ADDITIONS_COST;
use crate::trial::{Pace, Trial};
use crate::usage::CpuTimes;

/// What was done in a stretch of time.
#[derive(Clone, Copy)]
struct Stretch {
    seconds: f64,
    /// That reached the sinks. They come in bursts.
    events: f64,
    /// A smoother measure of progress, since the apps do nothing but calls.
    app_cpu: f64,
}

impl Stretch {
    async fn of(trial: &Trial, apps: &[u32], action: impl Future<Output = Result<()>>) -> Result<Self> {
        let (cpu, start, reached) = (CpuTimes::of(apps), Instant::now(), trial.reached()?);
        action.await?;
        let app_cpu = CpuTimes::of(apps).micros_since(&cpu);
        Ok(Self { seconds: start.elapsed().as_secs_f64(), events: (trial.reached()? - reached) as f64, app_cpu })
    }
}

/// Each addition lies between two calm stretches, which show what the machine and that graph can do at that moment.
pub async fn measure(run: &mut Run<'_>, trial: &Trial) -> Result<()> {
    let (large, time, apps) = (run.large, run.time, trial.pids().await?.apps);
    let count = large.additions.len();
    if count == 0 {
        return Ok(());
    }
    let calm = || Stretch::of(trial, &apps, sleep(time / 2).map(Ok));
    let add_all = async {
        // The graph fills first.
        sleep(time).await;
        let (mut calms, mut changes, mut to_wired) = (vec![calm().await?], Vec::new(), 0.0);
        for made in 1..=count {
            let add = async {
                let (start, least) = (Instant::now(), sleep(time / 4));
                trial.up().rewire(large.after(made)).await?;
                to_wired += start.elapsed().as_secs_f64();
                least.await;
                Ok(())
            };
            changes.push(Stretch::of(trial, &apps, add).await?);
            calms.push(calm().await?);
        }
        Ok((calms, changes, to_wired / count as f64))
    };
    let (_, (calms, changes, to_wired)) = trial.measure(Pace::Saturated, add_all).await?;
    trial.up().wait_for(&large.after(count)).await?;
    let events = rates(&calms, &changes, |stretch| stretch.events);
    let loss = |(during, around): (f64, f64)| 100.0 * (1.0 - during / around);
    let figures = [
        ("Around the additions, events/s", events.1),
        ("During them, events/s", events.0),
        (ADDITIONS_COST, loss(events)),
        ("The same by the apps' CPU, %", loss(rates(&calms, &changes, |stretch| stretch.app_cpu))),
        ("Edit to wired, ms", to_wired * 1e3),
    ];
    run.results.record("additions", &[("Additions", &count.to_string())], &figures);
    Ok(())
}

/// The rate during the changes, and what it would be if each went at the mean rate of the calms on its two sides.
fn rates(calms: &[Stretch], changes: &[Stretch], amount: fn(&Stretch) -> f64) -> (f64, f64) {
    let rate = |stretch: &Stretch| amount(stretch) / stretch.seconds;
    let (mut during, mut around, mut seconds) = (0.0, 0.0, 0.0);
    for (sides, change) in calms.windows(2).zip(changes) {
        during += amount(change);
        around += change.seconds * rate(&sides[0]).midpoint(rate(&sides[1]));
        seconds += change.seconds;
    }
    (during / seconds, around / seconds)
}

#[test]
fn each_change_is_judged_by_its_own_neighbours() {
    let stretch = |(events, seconds)| Stretch { seconds, events, app_cpu: 0.0 };
    let calms = [(100.0, 1.0), (120.0, 2.0), (20.0, 1.0)].map(stretch);
    assert_eq!(rates(&calms, &[(70.0, 1.0), (90.0, 3.0)].map(stretch), |stretch| stretch.events), (40.0, 50.0));
}
