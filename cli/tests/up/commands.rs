//! How `qprop up` and `qprop check` start, refuse and end.

use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::{Up, eventually, holds, is_running, manifests, signal, with_app};

fn assert_refuses(mut command: Command, cause: &str) {
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && text.contains(cause), "{}: {text}", output.status);
}

#[test]
fn check_and_up_refuse_bad_manifests_with_file_line_and_cause() {
    let up = Up::prepare("a b=a c=b,later?", json!({}));
    let valid = up.qprop("check -f .").output().unwrap();
    assert_eq!((valid.status.code(), &valid.stdout[..]), (Some(0), &b"3 services are valid\n"[..]));
    assert!(String::from_utf8_lossy(&valid.stderr).contains("graph.yaml:3: warning:"));
    for (graph, specs, cause) in [
        ("a b=a", json!({"b": {"replica": 1}}), "graph.yaml:2: spec: unknown field `replica`"),
        ("a a", json!({}), "graph.yaml:2: duplicate name `a`"),
        ("a b=c", json!({}), "graph.yaml:2: `b` subscribes to the topic `c`, which does not exist"),
        ("a=b b=a", json!({}), "graph.yaml:2: subscribing to `a` closes a cycle"),
    ] {
        up.write(&manifests(graph, &specs));
        assert_refuses(up.qprop("check -f graph.yaml"), cause);
        assert_refuses(up.command(), cause);
    }
    assert_refuses(up.qprop("check -f nowhere.yaml"), "nowhere.yaml: cannot be read");
}

#[test]
fn a_taken_port_and_a_missing_command_are_named() {
    let up = Up::prepare("a", json!({}));
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    assert_refuses(up.qprop(&format!("up -f . --listen {address}")), &format!("cannot listen on {address}"));
    for (container, cause) in [
        (json!({"command": ["no-such-program"]}), "graph.yaml:2: the command `no-such-program` is not found"),
        (json!({"command": ["./graph.yaml"]}), "is not an executable file"),
        (json!({"image": "app:dev"}), "needs a `command`"),
    ] {
        up.write(&manifests("a b=a", &json!({"b": with_app(container)})));
        assert_refuses(up.command(), cause);
    }
}

#[tokio::test]
async fn a_state_folder_that_cannot_be_used_is_named_and_left_alone() {
    let mut up = Up::ready("a", json!({})).await;
    up.count("a", 1).await;
    assert_refuses(up.command(), "in use by another `qprop up`");
    assert!(up.end(Signal::SIGTERM).await.success());
    for (file, text, cause) in [
        ("state/up.json", r#"{"version": 99}"#, "newer format version 99"),
        ("state/services/a/assignment.json", "{", "assignment.json is damaged"),
    ] {
        let sound = fs::read(up.path(file)).unwrap();
        fs::write(up.path(file), text).unwrap();
        assert_refuses(up.command(), cause);
        assert_eq!(fs::read_to_string(up.path(file)).unwrap(), text);
        fs::write(up.path(file), sound).unwrap();
    }
    fs::create_dir_all(up.path("services/mine")).unwrap();
    assert_refuses(up.qprop("up -f . --listen 0 --state ."), "not qprop's");
    assert!(up.path("services/mine").exists());

    up.start(up.command()).await;
    up.sees("a", json!({"a": 1})).await;
}

#[tokio::test]
async fn nothing_is_left_however_it_ends() {
    let stubborn = with_app(json!({"command": ["sh", "-c", "trap '' TERM; sleep 600 & echo child $$! .; wait"]}));
    for how in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL] {
        let mut up = Up::prepare("a b=a", json!({"a": stubborn}));
        up.start(up.qprop("up -f . --listen 127.0.0.1:0")).await;
        up.runs("a b=a").await;
        let log = up.logs("| child ").await;
        let mut pids = up.pids().await;
        pids.push(log.split_once("| child ").unwrap().1.split(' ').next().unwrap().parse().unwrap());
        assert_eq!(pids.len(), 5);
        signal(pids[2], Signal::SIGSTOP);

        assert_eq!(up.end(how).await.success(), how != Signal::SIGKILL);
        eventually(async || holds(Vec::is_empty, Vec::from_iter(pids.iter().filter(|pid| is_running(**pid))))).await;
        let folders = || fs::read_dir(up.path("")).unwrap().map(|entry| entry.unwrap().path()).filter(|p| p.is_dir());
        eventually(async || holds(Vec::is_empty, Vec::from_iter(folders()))).await;
    }
}

#[tokio::test]
async fn an_app_gets_its_variables_and_its_folder_and_finds_what_is_beside_qprop() {
    let script =
        r#"echo "$1 $GREETING $QPROP_TOPIC $QPROP_URL $QPROP_UP_URL"; ls graph.yaml; qprop --version; sleep 600"#;
    let env = json!([
        {"name": "PORT", "value": "8080"},
        {"name": "WHO", "value": "world"},
        {"name": "GREETING", "value": "hello-$(WHO)"},
        {"name": "NODE", "valueFrom": {"fieldRef": {"fieldPath": "spec.nodeName"}}},
    ]);
    let app = with_app(json!({"command": ["sh", "-c", script], "args": ["sh", "port=$(PORT)"], "env": env}));
    let mut up = Up::prepare("a", json!({"a": app}));
    let mut command = up.qprop("up --listen 127.0.0.1:0 --log-format json -f");
    command.arg(up.path("graph.yaml")).current_dir("/");
    up.start(command).await;
    let sidecar = up.service("a").await.replicas[0].url.clone().unwrap();

    let log = up.logs(concat!("qprop ", env!("CARGO_PKG_VERSION"))).await;
    let lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let lines = lines.map(|line| serde_json::from_str::<Value>(line).unwrap());
    let printed = Vec::from_iter(lines.filter(|line| line["service"] == "a" && line["process"] == "app"));
    let (port, rest) = printed[0]["message"].as_str().unwrap().split_once(' ').unwrap();
    assert_ne!(port.strip_prefix("port=").unwrap().parse::<u16>().unwrap(), 8080);
    assert_eq!(rest, format!("hello-world a {sidecar} {}", up.url));
    assert_eq!(printed[1]["message"], "graph.yaml");
}
