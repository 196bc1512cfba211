//! Generated files that are checked in: the tests' snapshots, and the resource's definition.

use std::path::Path;

use kube::CustomResourceExt;
use qprop_api::resource::ReactiveService;
use serde_json::json;

/// `file` is relative to this crate.
pub fn check(file: &str, expected: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(file);
    if std::env::var_os("UPDATE_SNAPSHOTS").is_some() {
        std::fs::write(&path, expected).unwrap();
    }
    let found = std::fs::read_to_string(&path).unwrap_or_default();
    assert!(found == expected, "{file} is out of date: run `UPDATE_SNAPSHOTS=1 cargo test -p qprop-operator`");
}

#[test]
fn both_copies_of_the_definition_follow_the_type() {
    let mut definition = json!(ReactiveService::crd());
    let yaml = |definition: &_| {
        let header = "# Generated from api/src/resource.rs by `UPDATE_SNAPSHOTS=1 cargo test -p qprop-operator`.\n";
        header.to_owned() + &serde_yaml::to_string(definition).unwrap()
    };
    // The derived schema requires `spec`, but a plain source has nothing to put there, and needs none on a laptop.
    let schema = definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"].as_object_mut().unwrap();
    assert_eq!(schema.remove("required"), Some(json!(["spec"])));
    // Uninstalling the definition would delete every resource, and the logs with them.
    definition["metadata"]["annotations"]["helm.sh/resource-policy"] = "keep".into();
    check("../charts/qprop/files/reactiveservices.yaml", &yaml(&definition));

    // With these, the usual release of the chart takes over a definition that kubectl has applied.
    definition["metadata"]["labels"]["app.kubernetes.io/managed-by"] = "Helm".into();
    definition["metadata"]["annotations"]["meta.helm.sh/release-name"] = "qprop".into();
    definition["metadata"]["annotations"]["meta.helm.sh/release-namespace"] = "qprop-system".into();
    check("../crds/reactiveservices.yaml", &yaml(&definition));
}
