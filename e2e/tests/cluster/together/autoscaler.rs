//! Replicas by a HorizontalPodAutoscaler.

use serde_json::{Value, json};

use crate::harness::load::Load;
use crate::harness::manifest::{self, Service, object};
use crate::harness::namespace::Namespace;

#[test]
#[ignore = "needs a cluster"]
fn an_autoscaler_on_the_deployment_or_the_resource_scales_up_and_down() {
    let namespace = Namespace::new("autoscaler");
    let [data, geo, dashboard] = manifest::triangle();
    let driving = Service::relay("driving", &["data"]).with("replicas", 1.into());
    // Keys, so that each new replica is sure to get a share of a light load.
    let [geo, driving] = [geo, driving].map(|service| service.with("update", json!({"key": "/data/key"})));
    let mut load = Load::start(&namespace, [data, geo, driving, dashboard.subscribing(&["geo", "driving"])]);

    namespace.step("calls become costly");
    load.set_cost(15);
    namespace.apply([
        autoscaler("apps/v1", "Deployment", "geo"),
        autoscaler("qprop.dev/v1alpha1", "ReactiveService", "driving"),
    ]);
    for service in ["geo", "driving"] {
        namespace.await_pods(service, 2);
        load.await_workers(service, 2);
    }

    namespace.step("they become cheap");
    load.set_cost(0);
    for service in ["geo", "driving"] {
        namespace.await_pods(service, 1);
    }
    load.finish();
}

/// The costly load is ten times the target, so that it is enough even on a machine that keeps a fraction of the pace.
fn autoscaler(api_version: &str, kind: &str, name: &str) -> Value {
    let cpu = json!({"name": "cpu", "container": "app", "target": {"type": "AverageValue", "averageValue": "15m"}});
    let spec = json!({
        "scaleTargetRef": {"apiVersion": api_version, "kind": kind, "name": name},
        "maxReplicas": 2,
        "metrics": [{"type": "ContainerResource", "containerResource": cpu}],
        "behavior": {"scaleDown": {"stabilizationWindowSeconds": 0}},
    });
    object("autoscaling/v2", "HorizontalPodAutoscaler", name, json!({"spec": spec}))
}
