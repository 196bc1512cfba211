//! Replicas by hand.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::ensure;
use qprop_e2e::trace::KEYS;
use serde_json::json;

use crate::harness::load::Load;
use crate::harness::namespace::Namespace;
use crate::harness::{manifest, until};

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
    // Keys move for as long as replicas still come and go.
    until("each key to keep to one replica", || {
        let mut owners = BTreeMap::new();
        for call in load.next_calls(KEYS as usize * 3 / 2) {
            let (key, pod) = (call.result.events["data"] % KEYS, &call.result.hops["geo"].pod);
            let owner = *owners.entry(key).or_insert(pod);
            ensure!(owner == pod, "key {key} went to {owner} and to {pod}");
        }
        ensure!(owners.values().collect::<BTreeSet<_>>().len() == 4, "not every replica has keys: {owners:?}");
        Ok(())
    });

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
