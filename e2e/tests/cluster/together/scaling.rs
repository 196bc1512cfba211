//! Replicas by hand.

use std::collections::{BTreeMap, BTreeSet};

use qprop_e2e::trace::KEYS;
use serde_json::json;

use crate::harness::load::Load;
use crate::harness::manifest;
use crate::harness::namespace::Namespace;

#[test]
#[ignore = "needs a cluster"]
fn geo_goes_from_one_to_four_to_one_to_none_and_back() {
    let namespace = Namespace::new("scaling");
    let [data, geo, dashboard] = manifest::triangle();
    let geo = geo.with("update", json!({"key": "/data/key"}));
    let mut load = Load::start(&namespace, [data, geo.clone(), dashboard]);
    let scale = |kind, replicas| {
        namespace.step(&format!("kubectl scale {kind} geo --replicas={replicas}"));
        namespace.kubectl(&["scale", kind, "geo", &format!("--replicas={replicas}")]);
        namespace.await_pods("geo", replicas);
    };

    scale("deployment", 4);
    load.await_workers("geo", 4);
    let mut owners = BTreeMap::<_, BTreeSet<_>>::new();
    for call in load.next_calls(KEYS as usize * 3 / 2) {
        owners.entry(call.result.events["data"] % KEYS).or_default().insert(&call.result.hops["geo"].pod);
    }
    assert!(owners.values().all(|pods| pods.len() == 1), "a key went to two replicas: {owners:?}");

    namespace.step("an edit of the resource leaves the scaling alone");
    namespace.apply([geo.with("update", json!({"key": "/data/key", "concurrency": 2}))]);
    namespace.await_ready();
    assert_eq!(namespace.get("deployments", "geo")["spec"]["replicas"], 4);

    scale("deployment", 1);
    load.await_flow();

    scale("rsvc", 0);
    namespace.await_condition("geo", "Ready", |ready| ready["status"] == "False");
    load.await_publishes(30);
    let record = load.record();
    assert!(record.acknowledged("data") >= record.delivered("data") + 20, "no backlog has grown");

    scale("rsvc", 1);
    load.finish();
}
