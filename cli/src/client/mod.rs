//! What the commands that talk to a running graph have in common.

mod cluster;
mod connection;
mod failure;
mod state;
mod target;
pub mod text;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

pub use connection::{Connection, answer};
pub use failure::Failure;
pub use state::{Holding, State};
pub use target::Target;

use crate::{get, graph, publish, ui, watch, why};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Publish JSON or NDJSON to a source
    Publish(publish::Options),
    /// Print what a topic holds
    Get(get::Options),
    /// Print what a topic holds, then each change
    Watch(watch::Options),
    /// Say what a topic is waiting for, or where its absent value or error comes from
    Why(why::Options),
    /// List the services and how they are wired
    Graph(graph::Options),
    /// Serve the live graph page on this machine
    Ui(ui::Options),
}

pub fn run(command: Command) -> ExitCode {
    let runtime = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => runtime,
        Err(error) => return failure::report(Err(Failure::Refused(format!("cannot start: {error}")))),
    };
    let outcome = runtime.block_on(async {
        match command {
            Command::Publish(options) => publish::run(options).await,
            Command::Get(options) => get::run(options).await,
            Command::Watch(options) => watch::run(options).await,
            Command::Why(options) => why::run(options).await,
            Command::Graph(options) => graph::run(options).await,
            Command::Ui(options) => ui::run(options).await,
        }
    });
    // A read of standard input cannot be cancelled, and must not keep the process alive.
    runtime.shutdown_background();
    failure::report(outcome)
}

/// The program's arguments, with flags such as `-n NAMESPACE` moved behind the command that they precede, since
/// kubectl's users put them on either side.
pub fn arguments() -> Vec<OsString> {
    command_first(std::env::args_os().collect())
}

/// How the user calls this program.
pub fn program_name() -> &'static str {
    let path = std::env::args_os().next().unwrap_or_default();
    if Path::new(&path).file_stem().is_some_and(|name| name == "kubectl-qprop") { "kubectl qprop" } else { "qprop" }
}

fn command_first(mut arguments: Vec<OsString>) -> Vec<OsString> {
    const FLAGS: [&str; 6] = ["-n", "--namespace", "--context", "--kubeconfig", "--url", "--token"];
    let mut at = 1;
    while let Some(argument) = arguments.get(at).and_then(|argument| argument.to_str()) {
        if FLAGS.contains(&argument) {
            at += 2;
        } else if argument.starts_with("-n") || argument.split_once('=').is_some_and(|(f, _)| FLAGS.contains(&f)) {
            at += 1;
        } else {
            arguments[1..=at].rotate_right(1);
            break;
        }
    }
    arguments
}

/// Parses the name of a topic, which then needs no escaping in a URL or a label selector.
pub fn topic_name(text: &str) -> Result<String, String> {
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    if (1..=63).contains(&text.len()) && text.chars().all(allowed) && !text.starts_with('-') && !text.ends_with('-') {
        Ok(text.to_owned())
    } else {
        Err("a topic is the name of a service: at most 63 lower-case letters, digits and inner hyphens".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connection_flags_may_precede_the_command() {
        let moved = |line: &str| command_first(line.split(' ').map(OsString::from).collect()).join(" ".as_ref());
        assert_eq!(moved("qprop -n fleet --context=kind get geo"), "qprop get -n fleet --context=kind geo");
        assert_eq!(moved("qprop -nfleet graph"), "qprop graph -nfleet");
        for line in ["qprop", "qprop -n", "qprop --help", "qprop get -n fleet geo", "qprop --log-format json up"] {
            assert_eq!(moved(line), line);
        }
    }

    #[test]
    fn a_topic_cannot_carry_a_path_or_a_selector() {
        assert_eq!(topic_name("geo-2").as_deref(), Ok("geo-2"));
        for name in ["", "a/events", "a?x", "a,b", "..", "Geo", "a-", &"a".repeat(64)] {
            assert!(topic_name(name).is_err(), "{name}");
        }
    }
}
