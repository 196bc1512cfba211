//! The cluster's nodes, which are containers.

use std::process::Command;

use super::tools::{self, Undo, output};

pub const CONTROL_PLANE: &str = "qprop-control-plane";
pub const WORKERS: [&str; 2] = ["qprop-worker", "qprop-worker2"];

pub fn command(node: &str, arguments: &[&str]) -> Command {
    let mut command = tools::command("docker", &["exec", node]);
    command.args(arguments);
    command
}

/// Drops the packets that an iptables rule matches, until the result is dropped.
pub fn drop_packets(node: &str, rule: &[&str]) -> Undo {
    let iptables = |action| command(node, &[&["iptables", "--wait", action], rule, &["--jump", "DROP"]].concat());
    output(&mut iptables("--insert")).unwrap();
    Undo(iptables("--delete"))
}

/// Gives the image `NAME:dev` the tag `next` as well, so that there is another to roll to.
pub fn tag_next(name: &str) -> String {
    let [dev, next] = ["dev", "next"].map(|tag| format!("docker.io/library/{name}:{tag}"));
    for node in [CONTROL_PLANE].iter().chain(&WORKERS) {
        output(&mut command(node, &["ctr", "--namespace=k8s.io", "images", "tag", "--force", &dev, &next])).unwrap();
    }
    format!("{name}:next")
}
