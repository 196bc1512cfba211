//! One account of a service, from its resource's status, its pods and its sidecar.

use std::collections::HashSet;

use k8s_openapi::api::core::v1::{ContainerStatus, Pod};
use kube::ResourceExt;
use kube::api::DynamicObject;
use qprop_api::graph::Service;

const SIDECAR_CONTAINER: &str = "qprop";

/// The pods whose sidecar runs, the likeliest to answer first.
pub fn candidates(pods: &[&Pod], answered_last: Option<&str>) -> Vec<String> {
    let runs = |container: &ContainerStatus| container.state.as_ref().is_some_and(|state| state.running.is_some());
    let mut pods = pods.to_vec();
    pods.retain(|pod| containers(pod).any(|container| container.name == SIDECAR_CONTAINER && runs(container)));
    pods.sort_by_key(|pod| {
        let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
        let ready = conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True");
        (pod.metadata.deletion_timestamp.is_some(), !ready, pod.metadata.name.as_deref() != answered_last)
    });
    pods.iter().map(|pod| pod.name_any()).collect()
}

/// The sidecar's `account` is fresher than the status, but only the operator knows what is declared and not wired.
pub fn service(resource: &DynamicObject, pods: &[&Pod], account: Result<Option<Service>, String>) -> Service {
    let status = &resource.data["status"];
    let complaint = |kind: &str| {
        let conditions = status["conditions"].as_array().map(Vec::as_slice).unwrap_or_default();
        match conditions.iter().find(|condition| condition["type"] == kind) {
            Some(condition) if condition["status"] == "True" => None,
            Some(condition) => Some(condition["message"].as_str().unwrap_or_default().to_owned()),
            None => Some("the operator has not seen it yet; is the operator running?".to_owned()),
        }
    };
    let unwired = complaint("Wired");
    let (mut service, reason) = match account {
        Ok(Some(service)) if service.node.is_some() => {
            let reason = service.message.clone();
            (service, Some(reason))
        }
        other => {
            let subscriptions = serde_json::from_value(status["subscriptions"].clone()).unwrap_or_default();
            let reason = match other {
                Ok(Some(standby)) => standby.message,
                Ok(None) if pods.is_empty() => complaint("Ready").unwrap_or_else(|| "it has no pod".into()),
                Ok(None) => complaint("Ready").unwrap_or_else(|| "its pod is not running".into()),
                Err(silence) => silence,
            };
            (Service { name: resource.name_any(), subscriptions, wired: true, ..Service::default() }, Some(reason))
        }
    };
    service.wired &= unwired.is_none();
    let hindrance = pods.iter().filter(|_| !service.ready).find_map(|pod| hindrance(pod));
    let mut parts: Vec<String> = Vec::new();
    for part in [unwired, reason, hindrance].into_iter().flatten() {
        if !part.is_empty() && !parts.iter().any(|said| said.contains(&part)) {
            parts.retain(|said| !part.contains(said));
            parts.push(part);
        }
    }
    service.message = parts.join("; ");
    service
}

/// A sidecar with nothing to do calls itself ready, although no value can reach it through a required input.
pub fn pass_on_unreadiness(services: &mut [Service]) {
    loop {
        let unready: HashSet<_> = services.iter().filter(|s| !s.ready).map(|s| s.name.clone()).collect();
        let mut changed = false;
        for service in services.iter_mut().filter(|service| service.ready) {
            let mut required = service.node.iter().flat_map(|node| &node.wiring.subscriptions).filter(|s| !s.optional);
            let Some(input) = required.find(|s| !s.linked || unready.contains(&*s.topic)) else { continue };
            if service.message.is_empty() {
                service.message = format!("waits for `{}`", input.topic);
            }
            (service.ready, changed) = (false, true);
        }
        if !changed {
            return;
        }
    }
}

/// What Kubernetes says keeps a pod from running.
fn hindrance(pod: &Pod) -> Option<String> {
    let name = pod.name_any();
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    if let Some(condition) = conditions.find(|c| c.type_ == "PodScheduled" && c.status == "False") {
        return Some(format!(
            "pod {name} is not scheduled: {}",
            condition.message.as_deref().unwrap_or("no node fits")
        ));
    }
    containers(pod).find_map(|container| {
        let state = container.state.as_ref()?;
        let how = match (&state.waiting, &state.terminated) {
            (Some(waiting), _) => format!("is in {}", waiting.reason.as_ref().filter(|r| *r != "PodInitializing")?),
            (_, Some(ended)) if ended.exit_code != 0 => format!("has exited with code {}", ended.exit_code),
            _ => return None,
        };
        Some(format!("container {} of pod {name} {how}", container.name))
    })
}

fn containers(pod: &Pod) -> impl Iterator<Item = &ContainerStatus> {
    pod.status
        .iter()
        .flat_map(|status| status.init_container_statuses.iter().chain(&status.container_statuses))
        .flatten()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn resource(wired: Option<&str>, ready: Option<&str>) -> DynamicObject {
        let condition = |kind, complaint: Option<&str>| {
            let status = if complaint.is_some() { "False" } else { "True" };
            json!({"type": kind, "status": status, "message": complaint})
        };
        let conditions = [condition("Wired", wired), condition("Ready", ready)];
        from_value(
            json!({"metadata": {"name": "geo"}, "status": {"subscriptions": ["data"], "conditions": conditions}}),
        )
        .unwrap()
    }

    fn pod(name: &str, ready: &str, sidecar: &Value, app: &Value) -> Pod {
        let container = |name, state| json!([{"name": name, "state": state}]);
        let status = json!({
            "conditions": [{"type": "Ready", "status": ready}],
            "initContainerStatuses": container(SIDECAR_CONTAINER, sidecar),
            "containerStatuses": container("app", app),
        });
        from_value(json!({"metadata": {"name": name}, "status": status})).unwrap()
    }

    fn account(ready: bool, message: &str) -> Result<Option<Service>, String> {
        Ok(from_value(json!({"name": "geo", "ready": ready, "wired": true, "message": message, "node": {}})).unwrap())
    }

    #[test]
    fn a_service_with_no_pod_is_told_by_its_status() {
        let service = service(&resource(None, Some("it is scaled to zero")), &[], Ok(None));
        assert_eq!((service.ready, service.wired, service.message.as_str()), (false, true, "it is scaled to zero"));
        assert_eq!(service.subscriptions, ["data"]);
    }

    #[test]
    fn the_sidecar_overrules_a_stale_ready_but_not_a_missing_topic() {
        let service = service(&resource(Some("there is no topic x"), Some("starting")), &[], account(true, ""));
        assert_eq!((service.ready, service.wired, service.message.as_str()), (true, false, "there is no topic x"));
    }

    #[test]
    fn a_service_is_not_ready_below_a_required_input_that_is_not() {
        let below = |name: &str, topic: &str, optional: bool| {
            let subscriptions = [json!({"topic": topic, "optional": optional, "linked": true})];
            json!({"name": name, "ready": true, "node": {"wiring": {"counter": 1, "subscriptions": subscriptions}}})
        };
        let services = json!([below("c", "b", false), below("b", "a", false), below("d", "a", true), {"name": "a"}]);
        let mut services: Vec<Service> = from_value(services).unwrap();
        pass_on_unreadiness(&mut services);
        let told: Vec<_> = services.iter().map(|service| (service.ready, service.message.as_str())).collect();
        assert_eq!(told, [(false, "waits for `b`"), (false, "waits for `a`"), (true, ""), (false, "")]);
    }

    #[test]
    fn a_container_that_cannot_start_is_named() {
        let pod = pod("geo-1", "False", &json!({"running": {}}), &json!({"waiting": {"reason": "ImagePullBackOff"}}));
        let service = service(&resource(None, None), &[&pod], account(false, "the app is down"));
        assert_eq!(service.message, "the app is down; container app of pod geo-1 is in ImagePullBackOff");
    }

    #[test]
    fn a_resource_with_no_status_points_to_the_operator() {
        let resource = from_value(json!({"metadata": {"name": "geo"}, "spec": 5})).unwrap();
        assert_eq!(
            service(&resource, &[], Ok(None)).message,
            "the operator has not seen it yet; is the operator running?"
        );
    }

    #[test]
    fn ready_pods_are_asked_first_and_stopped_sidecars_never() {
        let (running, waiting) = (json!({"running": {}}), json!({"waiting": {}}));
        let pods = [
            pod("stopped", "False", &waiting, &running),
            pod("unready", "False", &running, &waiting),
            pod("ready", "True", &running, &running),
            pod("known", "True", &running, &running),
        ];
        assert_eq!(candidates(&pods.iter().collect::<Vec<_>>(), Some("known")), ["known", "ready", "unready"]);
    }
}
