//! A node's log, on append-only segment files. `docs/log-format.md` describes them.
#![allow(unused_variables)]

use std::path::Path;
use std::task::{Context, Poll};

use qprop_protocol::{Log, Value};

#[derive(Debug, thiserror::Error)]
pub enum LogError {
    #[error("locked")]
    Locked { dir: std::path::PathBuf },
    #[error("the disk is full")]
    NoSpace { path: std::path::PathBuf, source: std::io::Error },
}

/// The answer to a publish, as it is kept for its `Idempotency-Key`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    pub clock: u64,
    /// Only an NDJSON publish has one.
    pub count: Option<u32>,
}

pub struct SegmentLog;

impl SegmentLog {
    /// Creates `dir` if needed, locks it and recovers it. Blocks. `size` is `buffer.size`.
    pub fn open(dir: &Path, size: u64) -> Result<Self, LogError> {
        todo!()
    }
    pub fn set_size(&mut self, size: u64) {
        todo!()
    }
    /// The first answer for this key. It may be given once the log is synced up to its present end.
    pub fn recall(&self, key: &str) -> Option<Receipt> {
        todo!()
    }
    /// Call before `Node::publish`. An error refuses that publish, and has changed nothing.
    pub fn reserve(&mut self, values: usize, bytes: usize) -> Result<(), LogError> {
        todo!()
    }
    /// Call after a `Node::publish` that succeeded: its values and key reach the disk together or not at all.
    pub fn commit(&mut self, key: Option<(&str, Receipt)>) {
        todo!()
    }
    /// Writes and syncs what is due, so poll it after every `Node::advance`. Yields each new end for
    /// `Node::handle_synced`. After an error the log is of no more use.
    pub fn poll_synced(&mut self, cx: &mut Context<'_>) -> Poll<Result<u64, LogError>> {
        todo!()
    }
    /// What counts toward `buffer.size` now.
    pub fn bytes(&self) -> u64 {
        todo!()
    }
}

impl Log for SegmentLog {
    fn start(&self) -> u64 {
        todo!()
    }
    fn end(&self) -> u64 {
        todo!()
    }
    fn read(&mut self, index: u64) -> Option<Value> {
        todo!()
    }
    fn append(&mut self, value: &Value) {
        todo!()
    }
    fn trim(&mut self, start: u64) {
        todo!()
    }
    fn has_room(&self, values: usize, bytes: usize) -> bool {
        todo!()
    }
}
