//! How the user calls this program, and how to write a command for them to run next.

use std::ffi::OsString;
use std::path::Path;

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

/// `text` as it is typed in a command.
pub fn shell_word(text: &str) -> String {
    let plain = !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "/._-:".contains(c));
    if plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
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
}
