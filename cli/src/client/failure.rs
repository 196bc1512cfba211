//! The ways in which a command ends early, and the exit code of each.

use std::error::Error;
use std::process::ExitCode;

use super::text;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Bad input, or a request that would be refused again.
    #[error("{0}")]
    Refused(String),
    /// No connection was made.
    #[error("{0}")]
    Unreachable(String),
    /// A request got no answer, so a publish may or may not have been taken.
    #[error("{0}")]
    Lost(String),
    #[error("{0}")]
    NoTopic(String),
    /// The service cannot do it yet, or did not in the time allowed. Nothing was changed.
    #[error("{0}")]
    NotYet(String),
    /// The answer came, and it is the bad news that the user asked to have as an exit code.
    #[error("{0}")]
    Unwell(String),
    #[error("{0}")]
    Interrupted(String),
    /// Nobody reads the output any more, which is no fault.
    #[error("the output is closed")]
    Closed,
}

impl Failure {
    pub fn is_passing(&self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::Lost(_) | Self::NotYet(_))
    }

    /// The same failure, with more said after it.
    pub fn followed_by(mut self, more: &str) -> Self {
        match &mut self {
            Self::Refused(message)
            | Self::Unreachable(message)
            | Self::Lost(message)
            | Self::Interrupted(message)
            | Self::NoTopic(message)
            | Self::NotYet(message)
            | Self::Unwell(message) => message.extend([if message.ends_with(['.', '?']) { " " } else { ". " }, more]),
            Self::Closed => {}
        }
        self
    }
}

/// Tells the user how the command ended. Code 2 is left to the argument parser.
pub fn report(outcome: Result<(), Failure>) -> ExitCode {
    let (code, message) = match outcome {
        Ok(()) | Err(Failure::Closed) => return ExitCode::SUCCESS,
        Err(Failure::Refused(message)) => (1, message),
        Err(Failure::Unreachable(message) | Failure::Lost(message)) => (3, message),
        Err(Failure::NoTopic(message)) => (4, message),
        Err(Failure::NotYet(message)) => (5, message),
        Err(Failure::Unwell(message)) => (6, message),
        Err(Failure::Interrupted(message)) => (130, message),
    };
    if !message.is_empty() {
        text::remark(&format!("error: {message}"));
    }
    ExitCode::from(code)
}

/// The innermost cause, which is the one that a user can act on.
pub fn root_cause(mut error: &(dyn Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
