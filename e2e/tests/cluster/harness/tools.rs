//! The programs that a user runs.

use std::io::{Seek, Write};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};

/// A command that runs in the root of the project.
pub fn command(program: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(arguments).current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/..")).stdin(Stdio::null());
    command
}

/// What it printed, or else all that it said on failing.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot start {command:?}"))?;
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    ensure!(output.status.success(), "{command:?} ended with {}:\n{stdout}{stderr}", output.status);
    Ok(stdout.into_owned())
}

#[track_caller]
pub fn run(program: &str, arguments: &[&str]) -> String {
    output(&mut command(program, arguments)).unwrap()
}

/// For a command's standard input.
pub fn input(text: &str) -> Stdio {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(text.as_bytes()).unwrap();
    file.rewind().unwrap();
    file.into()
}

/// A command that runs until this is dropped.
pub struct Background {
    child: Child,
    printed: tempfile::NamedTempFile,
}

impl Background {
    pub fn start(command: &mut Command) -> Self {
        let printed = tempfile::NamedTempFile::new().unwrap();
        Self { child: command.stdout(printed.reopen().unwrap()).spawn().unwrap(), printed }
    }

    pub fn printed(&self) -> String {
        std::fs::read_to_string(&self.printed).unwrap()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A command that undoes a fault when this is dropped, so that a failed test does not fail the next ones.
#[must_use]
pub struct Undo(pub Command);

impl Drop for Undo {
    fn drop(&mut self) {
        match output(&mut self.0) {
            Err(error) if std::thread::panicking() => eprintln!("{error:#}"),
            outcome => drop(outcome.unwrap()),
        }
    }
}
