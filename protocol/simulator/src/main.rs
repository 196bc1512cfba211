//! `qprop-simulator FROM TO` runs that range of seeds and counts what happens. `qprop-simulator SEED` narrates one.

use std::collections::BTreeMap;
use std::process::ExitCode;

use qprop_simulator::schedule;

fn main() -> ExitCode {
    let seeds: Result<Vec<u64>, _> = std::env::args().skip(1).map(|argument| argument.parse()).collect();
    let (seeds, verbose) = match seeds.as_deref() {
        Ok(&[seed]) => (seed..seed + 1, true),
        Ok(&[from, to]) => (from..to, false),
        _ => {
            eprintln!("usage: qprop-simulator FROM TO, or qprop-simulator SEED to narrate one schedule");
            return ExitCode::from(2);
        }
    };
    let mut counts = BTreeMap::<String, u64>::new();
    let mut count = |what: &str, amount: u64| *counts.entry(what.into()).or_default() += amount;
    let mut status = ExitCode::SUCCESS;
    for seed in seeds {
        count("schedules", 1);
        for episode in schedule::run(seed, verbose) {
            let verdict = &episode.verdict;
            let case = episode.exception.map_or("no exception".into(), |exception| format!("{exception:?}"));
            count(&format!("episodes, {case}"), 1);
            count(&format!("episodes that merged events, {case}"), u64::from(!verdict.merged.is_empty()));
            count("glitches", verdict.glitches.len() as u64);
            count("steps back", verdict.steps_back.len() as u64);
            count("stalls", verdict.stalls.len() as u64);
            count("breaches of progress or bounds", episode.excesses.len() as u64);
            count("publishes", verdict.publishes);
            count("updates", verdict.updates);
            episode.faults.iter().for_each(|fault| count(&format!("faults, {fault:?}"), 1));
            if let Some(first) = episode.breaches().next() {
                let shown = if verbose {
                    episode.breaches().cloned().collect::<Vec<_>>().join("\n")
                } else {
                    format!("{first:.90}")
                };
                println!("seed {seed} {:?}: {shown}", episode.faults);
                status = ExitCode::FAILURE;
                break;
            }
        }
    }
    counts.iter().for_each(|(what, count)| println!("{count:>12} {what}"));
    status
}
