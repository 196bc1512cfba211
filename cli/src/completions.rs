//! `qprop completions`: a script that completes commands and flags in a shell.

use std::io::{ErrorKind, Write};

use anyhow::Context;

#[derive(clap::Args)]
pub struct Options {
    shell: clap_complete::Shell,
}

pub fn run(options: &Options, mut command: clap::Command) -> anyhow::Result<()> {
    // The generator panics when a write fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(options.shell, &mut command, "qprop", &mut script);
    match std::io::stdout().write_all(&script) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write the script"),
    }
}
