//! Services with more than one replica. Those downstream notice nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use nix::sys::signal::Signal;
use qprop_api::graph::{Replica, Service};
use serde_json::{Value, json};

use crate::harness::{Up, answer, eventually, holds, manifests, signal, with_env};
use crate::load::{Calls, Load, finish};

const GRAPH: &str = "a geo=a sink=a,geo";

fn specs(replicas: usize, update: Value) -> Value {
    let mut geo = with_env("DELAY", "0.02");
    (geo["replicas"], geo["update"]) = (replicas.into(), update);
    json!({"geo": geo})
}

async fn with_ready_replicas(up: &Up, count: usize) -> Service {
    let are_ready = |replicas: &[Replica]| {
        replicas.iter().all(|r| r.activity.ready) && replicas.iter().filter(|r| r.activity.active).count() == 1
    };
    up.service_when("geo", |geo| geo.replicas.len() == count && are_ready(&geo.replicas)).await
}

fn active(service: &Service) -> u32 {
    service.replicas.iter().find(|replica| replica.activity.active).unwrap().pid.unwrap()
}

#[tokio::test]
async fn scaling_up_down_and_to_zero_keeps_every_event_in_order() {
    let up = Up::ready(GRAPH, specs(1, json!({"batch": 64}))).await;
    let load = Load::start(&up, "a");
    for count in [3, 1, 0, 2] {
        up.write(&manifests(GRAPH, &specs(count, json!({"batch": 64}))));
        if count == 0 {
            up.service_when("sink", |sink| sink.message.contains("scaled to zero")).await;
            continue;
        }
        let apps = BTreeSet::from_iter(with_ready_replicas(&up, count).await.replicas.iter().filter_map(|r| r.app_pid));
        let called = || BTreeSet::from_iter(Calls::of(&up, "geo").0.iter().map(|call| call.pid));
        eventually(async || holds(|called| called.is_superset(&apps), called())).await;
        load.reaches(&up, "sink").await;
    }
    finish(&up, [load], "sink").await.assert_in_order("a");

    let expected = up.get("/v1/topics/geo").await;
    for replica in up.service("geo").await.replicas {
        assert_eq!(answer(up.client.get(replica.url.unwrap() + "/v1/topics/geo")).await, expected);
    }
}

#[tokio::test]
async fn calls_with_one_key_go_to_one_replica_in_order() {
    const KEYS: u64 = 20;
    let up = Up::ready(GRAPH, specs(3, json!({"key": "/a/key", "concurrency": 4}))).await;
    with_ready_replicas(&up, 3).await;
    let lines: String = (1..=100).map(|n| format!("{}\n", json!({"seen": {"a": n}, "key": n % KEYS}))).collect();
    assert_eq!(answer(up.post("a").header("content-type", "application/x-ndjson").body(lines)).await.0, 200);
    up.sees("sink", json!({"a": 100})).await;
    Calls::of(&up, "sink").assert_every_event("a", 100).assert_in_order("a");

    let (calls, mut last) = (Calls::of(&up, "geo"), BTreeMap::new());
    for (call, number) in calls.0.iter().zip(calls.numbers("a")).filter(|(_, number)| *number > 0) {
        if let Some(before) = last.insert(number % KEYS, (call.pid, number)) {
            assert_eq!(before, (call.pid, number - KEYS));
        }
    }
    assert!(BTreeSet::from_iter(last.values().map(|(pid, _)| pid)).len() > 1, "the keys are spread");
}

#[tokio::test]
async fn another_takes_over_when_the_active_one_is_stopped_killed_or_frozen() {
    let up = Up::ready(GRAPH, specs(2, json!({"batch": 64}))).await;
    let load = Load::start(&up, "a");
    for fault in [Signal::SIGTERM, Signal::SIGKILL, Signal::SIGSTOP] {
        let pid = active(&with_ready_replicas(&up, 2).await);
        load.reaches(&up, "sink").await;
        signal(pid, fault);
        let began = Instant::now();
        load.reaches(&up, "sink").await;
        println!("from {fault} of the active sidecar to a new publish at the sink: {:.2?}", began.elapsed());
        up.service_when("geo", |geo| geo.replicas.iter().any(|r| r.activity.active && r.pid != Some(pid))).await;
        if fault == Signal::SIGSTOP {
            signal(pid, Signal::SIGCONT);
            assert_ne!(active(&with_ready_replicas(&up, 2).await), pid, "it wakes as a worker");
            load.reaches(&up, "sink").await;
        }
    }
    finish(&up, [load], "sink").await.assert_in_order("a");
}
