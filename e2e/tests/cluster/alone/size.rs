//! What the operator costs with many resources.

use anyhow::ensure;
use serde_json::{Value, json};

use crate::harness::api::{self, condition, items};
use crate::harness::manifest::{Service, object};
use crate::harness::namespace::{Namespace, is_observed};
use crate::harness::tools::{Undo, command};
use crate::harness::{chart, figure, until};

const RESOURCES: usize = 200;
/// How many renewals of its lease the idle operator is watched for.
const RENEWALS: u64 = 10;

#[test]
#[ignore = "needs a cluster"]
fn the_operator_serves_200_resources() {
    let namespace = Namespace::new("size");
    let operators = chart::await_operators(2);
    let account = operators[0].0["spec"]["serviceAccountName"].as_str().unwrap();
    // The API server counts requests by flow schema, which is the one way to have them counted by caller.
    let _remove = Undo(command("kubectl", &["delete", "flowschemas", "e2e-lease-writes", "e2e-other-writes"]));
    namespace.apply([
        writes_of(account, "e2e-lease-writes", "leases", chart::NAMESPACE, 500),
        writes_of(account, "e2e-other-writes", "*", "*", 501),
    ]);

    // Chains of ten.
    namespace.apply((0..RESOURCES).map(|n| {
        let input = (n % 10 > 0).then(|| format!("s{}", n - 1));
        Service::relay(&format!("s{n}"), input.as_deref().as_slice()).with("replicas", 0.into())
    }));
    until("every resource to have its Deployment and its status", || {
        let resources = api::get(&api::path(&namespace.name, "reactiveservices"))?;
        let served = |resource: &&Value| is_observed(resource) && condition(resource, "Ready")["status"] == "False";
        let count = items(&resources["items"]).iter().filter(served).count();
        ensure!(count == RESOURCES, "{count} have their status");
        let count = items(&api::get(&api::path(&namespace.name, "deployments"))?["items"]).len();
        ensure!(count == RESOURCES, "{count} have their Deployment");
        Ok(())
    });
    namespace.step("all are served");

    let mut latest = writes().1;
    until("the operator to come to rest", || {
        await_renewals(2);
        let before = std::mem::replace(&mut latest, writes().1);
        ensure!(latest == before, "it has made {} more writes", latest - before);
        Ok(())
    });
    assert!(latest >= RESOURCES as u64, "only {latest} writes were counted");
    let began = std::time::Instant::now();
    await_renewals(RENEWALS);
    let idle = format!("{} in {:.0?}", writes().1 - latest, began.elapsed());
    figure("the idle operator's writes, but for its lease", idle);

    let peak = operators.iter().map(|pod| pod.peak_megabytes()).fold(0.0, f64::max);
    figure(&format!("the operator's peak memory with {RESOURCES} resources"), format!("{peak:.1} MB"));
}

fn writes_of(account: &str, name: &str, resource: &str, namespace: &str, precedence: u32) -> Value {
    let subject = json!({"kind": "ServiceAccount", "serviceAccount": {"namespace": chart::NAMESPACE, "name": account}});
    let verbs = ["create", "update", "patch", "delete", "deletecollection"];
    let rule = json!({"verbs": verbs, "apiGroups": ["*"], "resources": [resource], "namespaces": [namespace], "clusterScope": true});
    let spec = json!({
        "matchingPrecedence": precedence,
        "priorityLevelConfiguration": {"name": "workload-low"},
        "rules": [{"subjects": [subject], "resourceRules": [rule]}],
    });
    object("flowcontrol.apiserver.k8s.io/v1", "FlowSchema", name, json!({"spec": spec}))
}

/// The operator's writes so far: to its lease, and to all else.
fn writes() -> (u64, u64) {
    let metrics = until("the API server's metrics", || api::text("GET", "/metrics", &Value::Null));
    let count = |schema: &str| {
        let series = format!("apiserver_flowcontrol_dispatched_requests_total{{flow_schema=\"{schema}\"");
        let line = metrics.lines().find(|line| line.starts_with(&series));
        line.map_or(0, |line| line.rsplit(' ').next().unwrap().parse().unwrap())
    };
    (count("e2e-lease-writes"), count("e2e-other-writes"))
}

fn await_renewals(count: u64) {
    let goal = writes().0 + count;
    until("the operator to renew its lease", || {
        // The metrics are costly to make.
        std::thread::sleep(std::time::Duration::from_secs(2));
        ensure!(writes().0 >= goal);
        Ok(())
    });
}
