//! Who may read a topic, rewire it, and use its exposed API.

use serde_json::{Value, json};

use crate::harness::manifest::{self, Service, object};
use crate::harness::namespace::Namespace;
use crate::harness::tools::output;
use crate::harness::until;

#[test]
#[ignore = "needs a cluster"]
fn only_a_subscriber_reads_only_the_operator_rewires_and_the_exposed_api_needs_its_token() {
    let namespace = Namespace::new("security");
    // `reader` subscribes to `data`, and `other` does not. Neither runs, but the operator gives each a certificate.
    namespace.apply([
        Service::new("data", json!({"initial": "private", "expose": true})),
        Service::relay("reader", &["data"]).with("replicas", 0.into()),
        Service::new("other", json!({"replicas": 0})),
    ]);
    namespace.await_condition("data", "Ready", |ready| ready["status"] == "True");
    namespace.get("secrets", "reader-qprop-tls");
    namespace.get("secrets", "other-qprop-tls");
    namespace.apply([visitor(&["reader", "other"])]);
    let ask = |address: &str, flags: &[&str], request: &str| {
        let arguments = [&["exec", "visitor", "--", "probe", "ask", address, request], flags].concat();
        until("an answer", || output(&mut namespace.command("kubectl", &arguments)))
    };
    let data = namespace.active("data");
    let peer = format!("{}:7701", data.address());
    let server = format!("--server=data.{}.qprop", namespace.name);
    let ask_as = |service: &str, request: &str| ask(&peer, &[&server, &format!("--tls=/{service}")], request);
    let link = |subscriber: &str| {
        let upgrade = "upgrade: qprop-link/1\r\nqprop-topic: data\r\nqprop-epoch: 1\r\n";
        request("GET /link", &format!("{upgrade}qprop-subscriber: {subscriber}\r\n"), "")
            .replace("close", "close, upgrade")
    };
    let read = request("GET /v1/topics/data", "", "");

    namespace.step("reading");
    until("the subscriber to be let in", || {
        let answer = ask_as("reader", &link("reader"));
        anyhow::ensure!(answer.starts_with("HTTP/1.1 101"), "{answer}");
        Ok(())
    });
    for request in [&link("other"), &link("reader"), &read] {
        assert_status(&ask_as("other", request), 403);
    }
    for (address, flags) in [
        (&peer, &[&server, "--tls=/other", "--anonymous"][..]),
        (&peer, &[]),
        (&format!("{}:7700", data.address()), &[]),
    ] {
        let answer = ask(address, flags, &read);
        assert!(!answer.starts_with("HTTP/"), "{address} {flags:?}: {answer}");
    }

    namespace.step("rewiring");
    let stored = namespace.get("configmaps", "data-qprop")["data"]["assignment.json"].take();
    let mut assignment: Value = serde_json::from_str(stored.as_str().unwrap()).unwrap();
    assignment["revision"] = (assignment["revision"].as_u64().unwrap() + 1).into();
    assignment["subscribers"] = json!(["other", "reader"]);
    let rewire = request("PUT /control/v1/assignment", "content-type: application/json\r\n", &assignment.to_string());
    for service in ["other", "reader"] {
        assert_status(&ask_as(service, &rewire), 403);
    }
    assert_status(&ask_as("other", &link("other")), 403);

    namespace.step("the exposed API");
    let exposed = |line, token: &str, body| {
        let header = if token.is_empty() { String::new() } else { format!("authorization: Bearer {token}\r\n") };
        until("the Service to answer", || {
            let answer = ask("data-topic:80", &[], &request(line, &header, body));
            anyhow::ensure!(answer.starts_with("HTTP/"), "{answer}");
            Ok(answer)
        })
    };
    for token in ["", "wrong"] {
        assert_status(&exposed("GET /v1/topics/data", token, ""), 401);
        assert_status(&exposed("POST /v1/topics/data", token, "1"), 401);
    }
    let answer = exposed("GET /v1/topics/data", &namespace.token("data"), "");
    assert_status(&answer, 200);
    assert!(answer.contains("private"), "{answer}");
}

/// A plain pod that has each of these services' certificate in a folder of that name.
fn visitor(services: &[&str]) -> Value {
    let mut spec = manifest::probe(&["ledger"]);
    let secret = |name| json!({"name": name, "secret": {"secretName": format!("{name}-qprop-tls")}});
    spec["volumes"] = services.iter().map(secret).collect();
    spec["containers"][0]["volumeMounts"] =
        services.iter().map(|name| json!({"name": name, "mountPath": format!("/{name}")})).collect();
    object("v1", "Pod", "visitor", json!({"spec": spec}))
}

fn request(line: &str, headers: &str, body: &str) -> String {
    format!(
        "{line} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n{headers}content-length: {}\r\n\r\n{body}",
        body.len()
    )
}

#[track_caller]
fn assert_status(answer: &str, status: u16) {
    assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{answer}");
}
