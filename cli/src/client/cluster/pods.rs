//! What the status of a service's pods tells: which to ask, and why one does not run.

use k8s_openapi::api::core::v1::{ContainerStateTerminated, ContainerStatus, Pod, PodCondition};
use kube::ResourceExt;
use qprop_api::resource::SIDECAR_CONTAINER;

/// The pods whose sidecar runs, the likeliest to answer first.
pub fn candidates(pods: &[&Pod], answered_last: Option<&str>) -> Vec<String> {
    let runs = |container: &ContainerStatus| container.state.as_ref().is_some_and(|state| state.running.is_some());
    let mut pods = pods.to_vec();
    pods.retain(|pod| containers(pod).any(|container| container.name == SIDECAR_CONTAINER && runs(container)));
    pods.sort_by_key(|pod| {
        let ready = condition(pod, "Ready").is_some_and(|ready| ready.status == "True");
        (is_stopping(pod), !ready, pod.metadata.name.as_deref() != answered_last)
    });
    pods.iter().map(|pod| pod.name_any()).collect()
}

/// What keeps one of the pods from running. A failure comes before a start that may only be slow.
pub fn hindrance(pods: &[&Pod]) -> Option<String> {
    let wanted = || pods.iter().filter(|pod| !is_stopping(pod));
    let of_a_container = |describe: fn(&ContainerStatus) -> Option<String>| {
        wanted().find_map(|pod| {
            let (container, how) = containers(pod).find_map(|container| Some((container, describe(container)?)))?;
            Some(format!("container {} of pod {} {how}", container.name, pod.name_any()))
        })
    };
    wanted().find_map(|pod| unscheduled(pod)).or_else(|| of_a_container(failure)).or_else(|| of_a_container(slow_start))
}

fn unscheduled(pod: &Pod) -> Option<String> {
    let refusal = condition(pod, "PodScheduled").filter(|scheduled| scheduled.status == "False")?;
    Some(format!("pod {} is not scheduled: {}", pod.name_any(), refusal.message.as_deref().unwrap_or("no node fits")))
}

fn failure(container: &ContainerStatus) -> Option<String> {
    let state = container.state.as_ref()?;
    let Some(waiting) = &state.waiting else {
        return state.terminated.as_ref().filter(|exit| exit.exit_code != 0).map(ending);
    };
    let last_exit = container.last_state.as_ref().and_then(|state| state.terminated.as_ref());
    match (waiting.reason.as_deref()?, last_exit) {
        ("ContainerCreating" | "PodInitializing", _) => None,
        ("ErrImagePull" | "ImagePullBackOff", _) => Some(format!("cannot pull its image `{}`", container.image)),
        ("CrashLoopBackOff" | "RunContainerError", Some(exit)) => Some(ending(exit)),
        (reason, _) => Some(match &waiting.message {
            Some(message) => format!("is in {reason}: {message}"),
            None => format!("is in {reason}"),
        }),
    }
}

fn ending(exit: &ContainerStateTerminated) -> String {
    match (exit.reason.as_deref(), &exit.message) {
        (Some("StartError"), Some(message)) => {
            // The runtime puts each layer that the error has passed in front of it.
            let cause = message.find("exec: ").map_or(message.as_str(), |at| &message[at..]);
            format!("cannot start: {cause}")
        }
        (Some("OOMKilled"), _) => "has run out of memory".into(),
        _ => format!("has exited with code {}", exit.exit_code),
    }
}

/// Kubernetes reports nothing else while it tries a registry that does not answer.
fn slow_start(container: &ContainerStatus) -> Option<String> {
    container.state.as_ref()?.waiting.as_ref()?;
    Some(format!("has yet to start from its image `{}`", container.image))
}

fn is_stopping(pod: &Pod) -> bool {
    pod.metadata.deletion_timestamp.is_some()
}

fn condition<'a>(pod: &'a Pod, kind: &str) -> Option<&'a PodCondition> {
    pod.status.as_ref()?.conditions.as_ref()?.iter().find(|condition| condition.type_ == kind)
}

fn containers(pod: &Pod) -> impl Iterator<Item = &ContainerStatus> {
    pod.status
        .iter()
        .flat_map(|status| status.init_container_statuses.iter().chain(&status.container_statuses))
        .flatten()
}

#[cfg(test)]
pub mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn pod(name: &str, ready: &str, sidecar: &Value, app: &Value) -> Pod {
        let status = json!({
            "conditions": [{"type": "Ready", "status": ready}],
            "initContainerStatuses": [{"name": SIDECAR_CONTAINER, "state": sidecar}],
            "containerStatuses": [app],
        });
        from_value(json!({"metadata": {"name": name}, "status": status})).unwrap()
    }

    /// Its sidecar runs, and its app waits for this reason.
    pub fn waiting_pod(reason: &str, last_exit: &Value) -> Pod {
        let (state, last) = (json!({"waiting": {"reason": reason}}), json!({"terminated": last_exit}));
        let app = json!({"name": "app", "image": "geo:2", "state": state, "lastState": last});
        pod("geo-1", "False", &json!({"running": {}}), &app)
    }

    #[test]
    fn each_way_of_not_running_names_what_to_mend() {
        let message = r#"failed to create task: runc create failed: exec: "goe": executable file not found"#;
        let no_program = json!({"exitCode": 128, "reason": "StartError", "message": message});
        for (reason, last_exit, how) in [
            ("ErrImagePull", Value::Null, "cannot pull its image `geo:2`"),
            ("ImagePullBackOff", Value::Null, "cannot pull its image `geo:2`"),
            ("PodInitializing", Value::Null, "has yet to start from its image `geo:2`"),
            ("CreateContainerConfigError", Value::Null, "is in CreateContainerConfigError"),
            ("CrashLoopBackOff", json!({"exitCode": 2}), "has exited with code 2"),
            ("CrashLoopBackOff", json!({"exitCode": 137, "reason": "OOMKilled"}), "has run out of memory"),
            ("RunContainerError", no_program, r#"cannot start: exec: "goe": executable file not found"#),
        ] {
            let told = hindrance(&[&waiting_pod(reason, &last_exit)]);
            assert_eq!(told, Some(format!("container app of pod geo-1 {how}")));
        }
    }

    #[test]
    fn a_failure_comes_before_a_slow_start_unless_its_pod_is_stopping() {
        let slow = waiting_pod("PodInitializing", &Value::Null);
        let mut failing = waiting_pod("ErrImagePull", &Value::Null);
        assert_eq!(hindrance(&[&slow, &failing]), hindrance(&[&failing]));
        failing.metadata.deletion_timestamp = from_value(json!("2026-01-01T00:00:00Z")).unwrap();
        assert_eq!(hindrance(&[&failing]), None);
    }

    #[test]
    fn ready_pods_are_asked_first_and_stopped_sidecars_never() {
        let (running, waiting) = (json!({"running": {}}), json!({"waiting": {}}));
        let app = |state: &Value| json!({"name": "app", "state": state});
        let pods = [
            pod("stopped", "False", &waiting, &app(&running)),
            pod("unready", "False", &running, &app(&waiting)),
            pod("ready", "True", &running, &app(&running)),
            pod("known", "True", &running, &app(&running)),
        ];
        assert_eq!(candidates(&pods.iter().collect::<Vec<_>>(), Some("known")), ["known", "ready", "unready"]);
    }
}
