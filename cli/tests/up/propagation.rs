//! The guarantees while nothing fails.

use std::time::Duration;

use serde_json::json;

use crate::harness::{DOUBLE_DIAMOND, Up, setting};
use crate::load::{Load, finish};

#[tokio::test]
async fn every_publish_crosses_the_double_diamond_with_no_glitch() {
    let up = Up::ready(DOUBLE_DIAMOND, json!({})).await;
    let loads = [Load::start(&up, "a"), Load::start(&up, "b")];
    let seconds = setting("SECONDS", 3);
    tokio::time::sleep(Duration::from_secs(seconds)).await;
    let calls = finish(&up, loads, "e").await;
    calls.assert_in_order("a").assert_in_order("b");
    let [a, b] = ["a", "b"].map(|source| *calls.numbers(source).last().unwrap());
    assert_eq!(calls.0.len() as u64, 1 + a + b, "one call for the initial values, and one for each publish");
    println!("{a} publishes to a and {b} to b in {seconds} s each reached e");
}

#[tokio::test]
async fn values_flow_under_tls_and_past_a_proxy_that_is_not_there() {
    let graph = "a b=a c=a,b";
    let mut up = Up::prepare(graph, json!({"b": {"replicas": 2}}));
    let mut command = up.command();
    command.arg("--tls").env_remove("NO_PROXY").env_remove("no_proxy");
    command.envs(["HTTP_PROXY", "http_proxy", "HTTPS_PROXY", "ALL_PROXY"].map(|name| (name, "http://127.0.0.1:1")));
    up.start(command).await;
    up.runs(graph).await;
    let after = up.count("a", 1).await;
    assert_eq!(up.read_after("c", &after).await["value"], json!({"seen": {"a": 1}}));
}

/// A process that sends or receives anything wakes up, and a busy machine can only make that rarer.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn an_idle_graph_only_keeps_its_links_alive() {
    const SECONDS: u64 = 5;
    let up = Up::ready(DOUBLE_DIAMOND, json!({})).await;
    let after = up.count("a", 1).await;
    up.read_after("e", &after).await;
    up.logs("ready: 5 services").await;
    let sidecars = up.services().await.into_iter().map(|service| service.replicas[0].pid.unwrap());
    let pids = Vec::from_iter(sidecars.chain([up.pid()]));
    let wakings = |pid: &u32| -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:")).unwrap().trim().parse().unwrap()
    };
    tokio::time::sleep(Duration::from_secs(1)).await;
    let before = Vec::from_iter(pids.iter().map(wakings));
    tokio::time::sleep(Duration::from_secs(SECONDS)).await;
    let counts = Vec::from_iter(pids.iter().zip(before).map(|(pid, before)| wakings(pid) - before));
    println!("in {SECONDS} s, the sidecars and then the director woke {counts:?} times");
    assert!(counts.iter().all(|count| *count <= 10 * SECONDS), "{counts:?}");
}
