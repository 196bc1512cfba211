//! Reads and keeps the service's assignment.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use qprop_api::control::{ASSIGNMENT_VERSION, Assignment};
use serde::Deserialize;

use crate::options::Options;
use crate::sidecar::Sidecar;

const REREAD: Duration = Duration::from_secs(2);

pub fn parse(json: &[u8]) -> anyhow::Result<Assignment> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let Versioned { version } = serde_json::from_slice(json).context("it is not an assignment")?;
    ensure!(
        version <= ASSIGNMENT_VERSION,
        "it has version {version}, and this sidecar knows only up to {ASSIGNMENT_VERSION}: upgrade the sidecar"
    );
    serde_json::from_slice(json).context("it is not an assignment")
}

/// The later of the director's file and the copy that an earlier run kept.
pub fn load(options: &Options) -> anyhow::Result<Assignment> {
    let given = read(&options.assignment)?;
    let path = kept_path(&options.state);
    match read(&path) {
        Ok(kept) => {
            ensure!(
                kept.topic == given.topic,
                "{} holds the state of {}, not of {}: give each service a folder of its own",
                options.state.display(),
                kept.topic,
                given.topic
            );
            Ok(if kept.revision > given.revision { kept } else { given })
        }
        Err(error) => {
            if path.exists() {
                tracing::warn!("{error:#}");
            }
            Ok(given)
        }
    }
}

/// The director's file may lag by a minute, and a restart in that time must not go back to it.
pub fn keep(state: &Path, assignment: &Assignment) {
    let path = kept_path(state);
    // A predecessor on the same volume may still be running.
    let draft = path.with_extension(format!("{:x}", fastrand::u64(..)));
    let json = serde_json::to_vec(assignment).expect("an assignment has only string keys");
    if let Err(error) = std::fs::write(&draft, json).and_then(|()| std::fs::rename(&draft, &path)) {
        tracing::warn!("cannot keep the assignment in {}: {error}", path.display());
        let _ = std::fs::remove_file(draft);
    }
}

/// Catches up with a director whose request did not arrive.
pub async fn follow(sidecar: Arc<Sidecar>) {
    let mut complaint = None;
    loop {
        tokio::time::sleep(REREAD).await;
        let outcome = read(&sidecar.options.assignment).and_then(|assignment| sidecar.assign(assignment));
        let latest = outcome.err().map(|error| format!("{error:#}"));
        if let Some(latest) = latest.as_ref().filter(|_| latest != complaint) {
            tracing::warn!("keeping the present assignment: {latest}");
        }
        complaint = latest;
    }
}

fn read(path: &Path) -> anyhow::Result<Assignment> {
    let json = std::fs::read(path).map_err(anyhow::Error::from);
    json.and_then(|json| parse(&json)).with_context(|| format!("cannot read the assignment {}", path.display()))
}

fn kept_path(state: &Path) -> PathBuf {
    state.join("assignment.json")
}
