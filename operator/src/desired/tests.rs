//! `UPDATE_SNAPSHOTS=1 cargo test -p qprop-operator` writes the snapshots again.

use clap::{Args, FromArgMatches};

use super::*;
use crate::drift::{covers, view};
use crate::snapshot;

fn options(more: &[&str]) -> Options {
    let args = ["operator", "--namespace=qprop-system", "--replica=a", r#"--sidecar={"image": "qprop:1"}"#];
    let matches = Options::augment_args(clap::Command::new("operator")).get_matches_from(args.iter().chain(more));
    Options::from_arg_matches(&matches).unwrap()
}

fn deploy(spec: Value) -> Desired {
    deployment(&Service::example("geo"), &serde_json::from_value(spec).unwrap(), &options(&[]))
}

fn template(spec: Value) -> Value {
    deploy(spec).body["spec"]["template"].take()
}

fn app() -> Value {
    json!({"spec": {"containers": [{"name": "app", "image": "fleet:1"}]}})
}

fn check(file: &str, objects: impl IntoIterator<Item = Desired>) {
    let mut documents = Vec::new();
    for Desired { key, body } in objects {
        let mut cached = Object::from(body.clone());
        cached.trim(key.kind);
        assert!(covers(&view(&body, &cached), &body), "{key} would be applied again and again");
        documents.push(serde_yaml::to_string(&body).unwrap());
    }
    snapshot::check(&format!("testdata/{file}"), &documents.join("---\n"));
}

#[test]
fn a_derived_service() {
    let geo = Service::example("geo");
    let deployment = deploy(json!({"subscriptions": [{"topic": "data"}], "template": app()}));
    check("derived.yaml", [deployment, peer_service(&geo)].into_iter().chain(election(&geo)));
}

#[test]
fn an_exposed_source_with_storage_and_no_app() {
    let data = Service::example("data");
    let spec: ReactiveServiceSpec = serde_json::from_value(json!({"replicas": 1, "storage": {"size": "2Gi"}})).unwrap();
    let deployment = deployment(&data, &spec, &options(&["--image-pull-secret=registry"]));
    let claim = volume_claim(&data, spec.storage.as_ref().unwrap());
    check("source.yaml", [deployment, claim, topic_service(&data), token_secret(&data, "secret")]);
}

#[test]
fn only_the_template_the_port_and_storage_restart_pods() {
    let source = template(json!({"template": app()}));
    let changed = template(json!({
        "template": app(),
        "subscriptions": [{"topic": "data", "optional": true}],
        "update": {"path": "/x", "timeout": "1s", "concurrency": 4, "batch": 9, "key": "/data/id", "attempts": 2},
        "replicas": 3,
        "initial": 1,
        "buffer": {"size": "1Mi", "overflow": "Skip"},
        "expose": true,
    }));
    assert_eq!(source, changed);
    assert_ne!(source, template(json!({"template": app(), "update": {"port": 9000}})));
}

#[test]
fn the_users_settings_are_kept() {
    let hook = json!({"preStop": {"sleep": {"seconds": 1}}});
    let env = json!([{"name": "LISTEN", "value": ":$(PORT)"}, {"name": "PORT", "value": "1"}]);
    let resources = json!({"limits": {"memory": "1Gi"}});
    let template = template(json!({
        "storage": {"size": "1Gi"},
        "template": {
            "metadata": {"labels": {"team": "maps"}, "annotations": null},
            "spec": {
                "serviceAccountName": "maps",
                "fieldOfALaterKubernetes": 1,
                "securityContext": {"fsGroup": 7},
                "initContainers": [{"name": "qprop", "resources": resources}, {"name": "migrate"}],
                "containers": [{"name": "app", "env": env, "lifecycle": hook}, {"name": "other"}],
            },
        },
    }));
    let pod = &template["spec"];
    let names = |list: &Value| list.as_array().unwrap().iter().map(|item| item["name"].clone()).collect::<Vec<_>>();
    assert_eq!(template["metadata"]["labels"], json!({"team": "maps", SERVICE_LABEL: "geo"}));
    assert_eq!((&pod["serviceAccountName"], &pod["fieldOfALaterKubernetes"]), (&json!("maps"), &json!(1)));
    assert_eq!(pod["securityContext"], json!({"fsGroup": 7}));
    assert_eq!(names(&pod["initContainers"]), ["migrate", "qprop"]);
    assert_eq!(pod["initContainers"][1]["resources"], resources);
    assert_eq!(names(&pod["containers"][0]["env"]), ["PORT", "QPROP_TOPIC", "QPROP_URL", "LISTEN"]);
    assert_eq!(pod["containers"][0]["env"][0]["value"], "8080");
    assert_eq!(pod["containers"][0]["lifecycle"], hook);
    assert_eq!(pod["containers"][0].get("volumeMounts"), None);
    assert_eq!(pod["containers"][1], json!({"name": "other"}));
}

#[test]
fn an_assignment_is_read_back_unless_it_is_of_a_later_version() {
    let assignment = |version| Assignment {
        version,
        revision: 7,
        topic: "geo".into(),
        new: false,
        wiring: Default::default(),
        subscribers: vec!["driving".into()],
        addresses: BTreeMap::new(),
        settings: Default::default(),
    };
    let read_back = |version| assignment_in(&config_map(&Service::example("geo"), &assignment(version)).body.into());
    assert_eq!(read_back(ASSIGNMENT_VERSION), Some(assignment(ASSIGNMENT_VERSION)));
    assert_eq!(read_back(ASSIGNMENT_VERSION + 1), None);
}

#[test]
fn credentials_are_read_back_from_their_secret() {
    let pair = Pair { certificate: "certificate".into(), key: "key".into() };
    let credentials = Credentials { pair, issued: Duration::from_secs(7), seal: "seal".into() };
    let secret = Object::from(tls_secret(&Service::example("geo"), "authority", &credentials, Some("bearer")).body);
    assert!(credentials_in(&secret) == Some(credentials));
    assert_eq!(secret_text(&secret, TOKEN).as_deref(), Some("bearer"));
}
