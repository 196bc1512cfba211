//! Each checker can fail: with one mechanism broken, it finds what the same runs otherwise lack.

use crate::*;

fn assert_caught(sabotage: Sabotage, story: impl Fn(u64, Options) -> World, caught: impl Fn(&Verdict) -> bool) {
    let runs = |options| (0..20).filter(|&seed| caught(&settled(story(seed, options)))).count();
    assert_eq!(runs(Options::default()), 0, "the checker fails the intact protocol");
    assert_ne!(runs(sabotaged(sabotage)), 0, "the checker misses {sabotage:?}");
}

#[test]
fn without_clocks_there_are_glitches() {
    assert_caught(Sabotage::Clocks, |seed, options| under_load(seed, FLEET, options), |v| !v.glitches.is_empty());
}

#[test]
fn without_a_horizon_a_restarted_topic_goes_back() {
    let story = |seed, options| {
        let mut world = under_load(seed, FLEET, options);
        world.crash("dashboard", 10 * MS);
        world
    };
    assert_caught(Sabotage::Horizon, story, |verdict| !verdict.steps_back.is_empty());
}

#[test]
fn without_credit_the_graph_does_not_converge() {
    let story = |seed, options: Options| under_load(seed, FLEET, Options { limits: cramped(1).limits, ..options });
    assert_caught(Sabotage::Credit, story, |verdict| !verdict.stalls.is_empty());
}

#[test]
fn without_backpressure_queues_pass_their_bound() {
    let story = |seed, options: Options| under_load(seed, FLEET, Options { limits: cramped(1).limits, ..options });
    assert_caught(Sabotage::Backpressure, story, |verdict| verdict.longest_queue > 1);
}

#[test]
fn without_order_a_contested_join_starves() {
    let story = |seed, options| {
        let mut world = World::new(seed, DOUBLE_DIAMOND, options);
        for (input, subscriber, delay) in [("a", "c", MS), ("b", "c", 5 * MS), ("a", "d", 5 * MS), ("b", "d", MS)] {
            world.delay(input, subscriber, delay);
        }
        world.settle();
        world.load("a", 2000, 150 * MS);
        world.load("b", 2000, 150 * MS);
        world
    };
    assert_caught(Sabotage::Order, story, |verdict| verdict.longest_silence > 100 * MS);
}

#[test]
fn without_order_events_merge() {
    let story = |seed, options| under_load(seed, DOUBLE_DIAMOND, options);
    assert_caught(Sabotage::Order, story, |verdict| !verdict.merged.is_empty());
}

#[test]
fn without_waypoints_a_replay_merges_events() {
    let story = |seed, options| {
        let mut world = under_load(seed, MERGE, options);
        world.crash("both", 10 * MS);
        world
    };
    assert_caught(Sabotage::Waypoints, story, |verdict| !verdict.merged.is_empty());
}

#[test]
fn without_preparing_descendants_a_cutover_merges_events() {
    let story = |seed, options| {
        let mut world = under_load(seed, CHAIN, options);
        world.delay("y", "join", 8 * MS);
        world.rewire("y", &["a", "b"]);
        world
    };
    assert_caught(Sabotage::Prepare, story, |verdict| !verdict.merged.is_empty());
}
