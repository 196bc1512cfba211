//! The corners in which a simpler design fails.

use qprop_protocol::Wait;

use crate::*;

#[test]
fn a_restarted_join_knows_that_it_is_contested_before_the_replay() {
    for seed in 0..30 {
        let mut world = under_load(seed, DOUBLE_DIAMOND, Options::default());
        ["c", "d", "e"].iter().for_each(|service| world.crash(service, 20 * MS));
        settled(world).assert_flawless();
    }
}

#[test]
fn a_contested_join_that_starts_late_misses_nothing() {
    for seed in 0..10 {
        let mut world = under_load(seed, DOUBLE_DIAMOND, Options::default());
        world.crash("e", 2000 * MS);
        ["c", "d"].iter().for_each(|service| world.crash(service, 5 * MS));
        settled(world).assert_flawless();
    }
}

#[test]
fn an_ordered_node_replays_by_the_stamps() {
    for seed in 0..30 {
        let mut world = under_load(seed, DOUBLE_DIAMOND, Options::default());
        world.crash("c", 20 * MS);
        settled(world).assert_flawless();
    }
}

#[test]
fn clock_skew_costs_no_event() {
    for seed in 0..10 {
        let mut world = under_load(seed, DOUBLE_DIAMOND, Options { skew: 3_600_000 * MS, ..Options::default() });
        world.crash("a", 10 * MS);
        settled(world).assert_flawless();
    }
}

#[test]
fn the_order_goes_on_without_a_source_that_is_out_of_reach() {
    let mut world = started(0, DOUBLE_DIAMOND, Options::default());
    world.isolate("b", 5000 * MS);
    assert!(world.publish("a", 1));
    world.run_for(100 * MS);
    assert_eq!(world.status("c").waiting, Some(Wait::Promise { input: "b".into() }));
    world.run_for(400 * MS);
    assert_eq!(world.history("e"), [0, 2]);
    settled(world).assert_flawless();
}

#[test]
fn buffers_of_one_or_two_values_do_not_deadlock_when_the_order_breaks() {
    const GRAPH: Graph =
        &[("a", &[]), ("b", &[]), ("c", &["a", "b"]), ("d", &["a", "b"]), ("e", &["c", "d"]), ("f", &["c", "e"])];
    let mut merged = 0;
    for seed in 0..40 {
        let options = Options { sabotage: Some(Sabotage::Order), ..cramped(1 + seed as usize % 2) };
        let verdict = settled(under_load(seed, GRAPH, options));
        verdict.assert_safe();
        merged += verdict.merged.len();
    }
    assert_ne!(merged, 0, "no value was ever useless, so the trap was not set");
}

#[test]
fn a_subscriber_that_stays_down_stops_its_source_and_loses_nothing() {
    let mut world = started(0, FLEET, Options { capacity: 10, ..Options::default() });
    world.crash("geo", 1000 * MS);
    assert_eq!((0..20).filter(|&number| world.publish("data", number)).count(), 9);
    world.run_for(100 * MS);
    assert_eq!(world.status("data").waiting, Some(Wait::Room { subscriber: "geo".into() }));
    world.settle();
    assert!(world.publish("data", 20));
    let verdict = settled(world);
    verdict.assert_flawless();
    assert_eq!(verdict.longest_log, 10);
}

#[test]
fn a_join_makes_progress_while_its_source_skips() {
    let mut options = Options { call_time: 4 * MS, ..cramped(20) };
    options.limits.skip_on_overflow = true;
    for seed in 0..2 {
        let mut world = started(seed, FLEET, options);
        world.load("data", 5000, 10_000 * MS);
        world.settle();
        let verdict = world.verdict();
        verdict.assert_safe();
        assert!(world.status("data").skipped > 10_000 && world.status("dashboard").skipped > 10_000);
        assert!(verdict.longest_silence < 1000 * MS, "silent for {}", verdict.longest_silence);
    }
}

#[test]
fn merged_events_are_counted() {
    let mut world = under_load(0, DOUBLE_DIAMOND, sabotaged(Sabotage::Order));
    world.settle();
    let missed = world.verdict().publishes + 1 - world.history("e").len() as u64;
    assert_ne!(missed, 0);
    assert_eq!(world.status("e").skipped, missed);
}
