//! A quick part of the random schedules. `qprop-simulator 0 100000` runs more.

use std::collections::BTreeSet;

use qprop_simulator::schedule;

#[test]
fn random_schedules_keep_every_guarantee() {
    let mut faults = BTreeSet::new();
    for seed in 0..1500 {
        for episode in schedule::run(seed, false) {
            let breaches: Vec<_> = episode.breaches().collect();
            assert!(breaches.is_empty(), "replay it with `cargo run -p qprop-simulator {seed}`: {breaches:#?}");
            faults.extend(episode.faults);
        }
    }
    assert_eq!(faults.len(), 10, "some kind of fault never happened: {faults:?}");
}

#[test]
fn a_seed_gives_the_same_run_every_time() {
    for seed in 0..20 {
        assert_eq!(format!("{:?}", schedule::run(seed, false)), format!("{:?}", schedule::run(seed, false)));
    }
}
