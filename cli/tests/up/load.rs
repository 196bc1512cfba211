//! Publishes numbered events, and judges the calls that the apps recorded.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::{Value, json};
use tokio::task::JoinHandle;

use crate::harness::{Up, setting};

/// A source's events are numbered from 1, and a request holds those that are due. Unless a rate is asked for, it holds
/// only a few, so that a busy machine lowers the rate and builds no endless backlog.
pub struct Load {
    source: &'static str,
    /// The number of the last acknowledged event, and its clock.
    acknowledged: Arc<[AtomicU64; 2]>,
    is_ending: Arc<AtomicBool>,
    task: JoinHandle<()>,
}

impl Load {
    pub fn start(up: &Up, source: &'static str) -> Self {
        let (acknowledged, is_ending) = (Arc::<[AtomicU64; 2]>::default(), Arc::<AtomicBool>::default());
        let (request, last, ending) = (up.post(source), acknowledged.clone(), is_ending.clone());
        let task = tokio::spawn(async move {
            let (began, rate) = (Instant::now(), setting("RATE", 200));
            let most = setting("RATE", 8);
            while !ending.load(Relaxed) {
                let first = last[0].load(Relaxed) + 1;
                tokio::time::sleep_until((began + Duration::from_micros(first * 1_000_000 / rate)).into()).await;
                let due = (began.elapsed().as_micros() as u64 * rate / 1_000_000).clamp(first, first + most - 1);
                let lines: String = (first..=due).map(|n| format!("{}\n", json!({"seen": {source: n}}))).collect();
                let request = request.try_clone().unwrap().header("content-type", "application/x-ndjson");
                let request = request.header("idempotency-key", first).body(lines);
                loop {
                    // Without an answer, `qprop up` itself is gone.
                    let Ok(response) = request.try_clone().unwrap().send().await else { return };
                    let status = response.status().as_u16();
                    let Ok(body) = response.json::<Value>().await else { return };
                    if status == 200 {
                        last[0].store(due, Relaxed);
                        last[1].store(body["clock"].as_u64().unwrap(), Relaxed);
                        break;
                    }
                    assert!([429, 502, 503].contains(&status), "{status} {body}");
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            }
        });
        Self { source, acknowledged, is_ending, task }
    }

    /// Waits until `sink` reflects an event that is published from now on.
    pub async fn reaches(&self, up: &Up, sink: &str) {
        // The first answer may be to a request that was sent before now.
        for _ in 0..2 {
            let (before, began) = (self.acknowledged[0].load(Relaxed), Instant::now());
            while self.acknowledged[0].load(Relaxed) == before {
                assert!(!self.task.is_finished() && began.elapsed() < crate::harness::DEADLINE, "nothing is published");
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        }
        up.read_after(sink, &format!("{}:{}", self.source, self.acknowledged[1].load(Relaxed))).await;
    }

    /// Gives the number of the last acknowledged event.
    pub async fn stop(self) -> u64 {
        self.is_ending.store(true, Relaxed);
        self.task.await.unwrap();
        self.acknowledged[0].load(Relaxed)
    }
}

#[derive(Debug, Deserialize)]
pub struct Call {
    pub id: String,
    pub inputs: BTreeMap<String, Payload>,
    pub pid: u32,
}

#[derive(Debug, PartialEq, Deserialize)]
pub struct Payload {
    pub seen: BTreeMap<String, u64>,
}

pub struct Calls(pub Vec<Call>);

impl Calls {
    /// Every call that the topic's apps have got. It fails if one had a glitch, or if an id had two meanings.
    pub fn of(up: &Up, topic: &str) -> Self {
        Self::parse(&std::fs::read_to_string(up.path(&format!("{topic}.calls"))).unwrap())
    }

    fn parse(record: &str) -> Self {
        let calls = Vec::from_iter(record.lines().filter_map(|line| serde_json::from_str::<Call>(line).ok()));
        let mut meanings = BTreeMap::new();
        for call in &calls {
            let mut seen = BTreeMap::new();
            for (source, number) in call.inputs.values().flat_map(|payload| &payload.seen) {
                assert_eq!(*seen.entry(source).or_insert(number), number, "a glitch in {call:?}");
            }
            assert_eq!(*meanings.entry(&call.id).or_insert(&call.inputs), &call.inputs, "two calls share an id");
        }
        Self(calls)
    }

    pub fn numbers(&self, source: &str) -> Vec<u64> {
        let number = |call: &Call| call.inputs.values().find_map(|payload| payload.seen.get(source)).copied();
        self.0.iter().filter_map(number).collect()
    }

    pub fn assert_every_event(&self, source: &str, last: u64) -> &Self {
        let seen = BTreeSet::from_iter(self.numbers(source));
        let missing = Vec::from_iter((1..=last).filter(|number| !seen.contains(number)));
        assert!(last > 0 && missing.is_empty(), "of {last} events of {source}, these are missing: {missing:?}");
        self
    }

    pub fn assert_in_order(&self, source: &str) -> &Self {
        let numbers = self.numbers(source);
        assert_eq!(numbers.windows(2).find(|pair| pair[0] > pair[1]), None, "{source} steps back");
        self
    }
}

/// Stops the loads, waits for the sink to catch up, and demands that it got every event.
pub async fn finish<const N: usize>(up: &Up, loads: [Load; N], sink: &str) -> Calls {
    let mut last = BTreeMap::new();
    for load in loads {
        last.insert(load.source, load.stop().await);
    }
    up.sees(sink, json!(last)).await;
    let calls = Calls::of(up, sink);
    for (source, last) in last {
        calls.assert_every_event(source, last);
    }
    calls
}

#[test]
fn each_judge_can_fail() {
    let call =
        |id, c: u64, d: u64| json!({"id": id, "pid": 1, "inputs": {"c": {"seen": {"a": c}}, "d": {"seen": {"a": d}}}});
    let passes = |first: Value, second: Value| {
        let record = format!("{first}\n{second}");
        std::panic::catch_unwind(|| _ = Calls::parse(&record).assert_every_event("a", 2).assert_in_order("a")).is_ok()
    };
    assert!(passes(call("x", 1, 1), call("y", 2, 2)));
    assert!(!passes(call("x", 1, 1), call("y", 2, 1)), "a glitch");
    assert!(!passes(call("x", 1, 1), call("x", 2, 2)), "a shared id");
    assert!(!passes(call("x", 2, 2), call("y", 3, 3)), "a missing event");
    assert!(!passes(call("x", 2, 2), call("y", 1, 1)), "a step back");
}
