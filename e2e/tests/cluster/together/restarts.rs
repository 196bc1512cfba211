//! Pods go and come under load.

use anyhow::ensure;

use crate::harness::load::Load;
use crate::harness::namespace::Namespace;
use crate::harness::{manifest, node, until};

#[test]
#[ignore = "needs a cluster"]
fn nothing_is_lost_when_each_pod_is_deleted_and_an_image_is_rolled() {
    let namespace = Namespace::new("restarts");
    let mut load = Load::start(&namespace, manifest::fleet());

    for service in ["data", "config", "geo", "driving", "dashboard", "reporter"] {
        namespace.step(&format!("the pod of {service} is deleted"));
        namespace.await_pods(service, 1)[0].delete();
        namespace.await_pods(service, 1);
        load.await_flow();
    }

    namespace.step("the source is killed, so that only its volume has the log");
    namespace.active("data").kill();
    load.await_flow();

    namespace.step("the image of geo is rolled");
    let image = node::tag_next("probe");
    let patch =
        format!(r#"[{{"op": "replace", "path": "/spec/template/spec/containers/0/image", "value": "{image}"}}]"#);
    namespace.kubectl(&["patch", "rsvc", "geo", "--type=json", "--patch", &patch]);
    let rolled = until("the new pod", || {
        let pod = namespace.await_pods("geo", 1).remove(0);
        ensure!(pod.has_image(&image), "{pod:?} has the old image");
        Ok(pod)
    });
    load.await_value("a value from the new pod", |value| value.hops["geo"].pod == rolled.name());
    load.finish();
}
