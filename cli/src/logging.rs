//! Log lines, which go to standard error. `RUST_LOG` chooses how many.

use std::io::{IsTerminal, Write, stderr};
use std::sync::OnceLock;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

static FORMAT: OnceLock<Format> = OnceLock::new();

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

pub fn install(format: Format) {
    FORMAT.get_or_init(|| format);
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
    // Reporting a failed write would panic when standard error itself is closed.
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(stderr).log_internal_errors(false);
    match format {
        Format::Text => logs.with_target(false).with_ansi(has_colour(&stderr())).init(),
        Format::Json => logs.json().flatten_event(true).init(),
    }
}

pub fn is_json() -> bool {
    FORMAT.get() == Some(&Format::Json)
}

pub fn has_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// Says why the process ends.
pub fn fatal(error: &anyhow::Error) {
    if is_json() {
        tracing::error!("{error:#}");
    } else {
        let _ = writeln!(stderr(), "error: {error:#}");
    }
}
