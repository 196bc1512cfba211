//! Declared subscriptions become wired ones.

use std::time::Instant;

use anyhow::ensure;
use serde_json::json;

use crate::harness::load::Load;
use crate::harness::manifest::{self, Service};
use crate::harness::namespace::Namespace;
use crate::harness::{api, figure, until};

#[test]
#[ignore = "needs a cluster"]
fn manifests_come_in_any_order_and_status_names_what_is_wrong() {
    let namespace = Namespace::new("order");
    let [data, geo, dashboard] = manifest::triangle();
    let await_unwired = |service, reason| {
        namespace.await_condition(service, "Wired", |wired| wired["status"] == "False" && wired["reason"] == reason)
    };

    namespace.step("subscribers come before their topics");
    namespace.apply([dashboard]);
    assert!(await_unwired("dashboard", "TopicNotFound").contains("data"));
    namespace.apply([geo.clone()]);
    assert!(await_unwired("geo", "TopicNotFound").contains("data"));
    namespace.await_condition("geo", "Ready", |ready| ready["status"] == "False");
    let mut load = Load::start(&namespace, [data]);
    let containers = namespace.containers();

    namespace.step("a running service names a missing topic");
    namespace.apply([geo.clone().subscribing(&["data", "weather"])]);
    assert!(await_unwired("geo", "TopicNotFound").contains("weather"));
    assert_eq!(namespace.subscriptions("geo"), ["data"]);
    load.await_flow();

    namespace.step("it would close a cycle");
    namespace.apply([geo.clone().subscribing(&["data", "dashboard"])]);
    let message = await_unwired("geo", "Cycle");
    assert!(message.contains("dashboard") && message.matches("geo").count() >= 2, "{message}");
    assert_eq!(namespace.subscriptions("geo"), ["data"]);
    load.await_flow();

    until("an event that tells of the cycle", || {
        let events = api::get(&format!("{}?fieldSelector=reason=Cycle", api::path(&namespace.name, "events")))?;
        ensure!(api::items(&events["items"]).iter().any(|event| event["involvedObject"]["name"] == "geo"), "{events}");
        Ok(())
    });

    namespace.step("it is fixed");
    namespace.apply([geo]);
    namespace.await_ready();
    assert_eq!(namespace.containers(), containers);
    load.finish();
}

#[test]
#[ignore = "needs a cluster"]
fn edges_and_services_come_and_go_with_the_same_pods() {
    let namespace = Namespace::new("rewire");
    let mut load = Load::start(&namespace, manifest::fleet());
    let containers = namespace.containers();
    let mut rewire = |service: &str, inputs: &[&str]| {
        let began = Instant::now();
        namespace.apply([Service::relay(service, inputs)]);
        namespace.await_wired(service, inputs);
        let took = began.elapsed();
        load.await_value("a value from the new wiring", |value| value.hops[service].inputs == inputs);
        took
    };

    // With this edge both sources reach `dashboard` by two paths, so it needs the agreed order.
    namespace.step("an edge is added and removed");
    let mut times: Vec<_> = (0..3)
        .flat_map(|_| [rewire("driving", &["config", "data", "geo"]), rewire("driving", &["data", "geo"])])
        .collect();
    times.sort();
    figure("from kubectl apply of an edge to Wired", format!("{times:.2?}"));

    namespace.step("a service is added");
    namespace.apply([Service::relay("weather", &["geo"])]);
    rewire("dashboard", &["config", "driving", "geo", "weather"]);
    let status = namespace.get("reactiveservices", "dashboard")["status"].take();
    assert_eq!((&status["sources"], &status["subscribers"]), (&json!(["config", "data"]), &json!(["reporter"])));

    namespace.step("it is deleted");
    rewire("dashboard", &["config", "driving", "geo"]);
    namespace.kubectl(&["delete", "rsvc", "weather"]);
    namespace.await_pods("weather", 0);
    namespace.await_ready();
    assert_eq!(namespace.containers(), containers);
    load.finish();
}
