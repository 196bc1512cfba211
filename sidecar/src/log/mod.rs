//! A node's log, on append-only segment files. `docs/log-format.md` describes them.
//!
//! The newest values are in memory. A published value is also written and synced. A derived one is written only when
//! it leaves memory while a subscriber still needs it.

mod durable;
mod error;
mod format;
pub(crate) mod fuzz;
mod keys;
mod memory;
mod record;
mod recover;
mod room;
mod segment;
mod shelf;
mod syncer;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use qprop_protocol::{Content, Log, Value};

pub use self::error::LogError;
use self::error::{At, Result};
use self::format::Claims;
use self::keys::Keys;
pub use self::keys::{REMEMBERED_KEYS, Receipt};
pub(crate) use self::record::put_varint;
use self::segment::{Block, Position, VALUE_OVERHEAD};
use self::shelf::{Kind, Shelf};
use self::syncer::Syncer;
use crate::slab::Slab;
use crate::throttle::Throttle;

pub struct SegmentLog {
    dir: PathBuf,
    size: u64,
    start: Position,
    end: Position,
    tail: VecDeque<(Position, Value)>,
    tail_cost: i64,
    slab: Slab,
    /// The one that was read last comes first.
    blocks: VecDeque<Block>,
    published: Shelf,
    spilled: Shelf,
    keys: Keys,
    /// Whether the last value is a derived one, so that a restart must not bring back the published ones.
    derived: bool,
    /// Whether values were appended since the last commit.
    in_batch: bool,
    /// Whether the tail is over its bound because the disk takes nothing.
    stuck: bool,
    synced: u64,
    /// What the files say.
    recorded: Claims,
    /// Whether something was written that the next job must sync.
    unsynced: bool,
    syncing: bool,
    failure: Option<LogError>,
    refusals: Throttle,
    /// Dropped before the lock.
    syncer: Option<Syncer>,
    _lock: File,
}

impl SegmentLog {
    /// Creates `dir` if needed, locks it and recovers it. Blocks. `size` is `buffer.size`.
    pub fn open(dir: &Path, size: u64) -> Result<Self> {
        fs::create_dir_all(dir).at("create", dir)?;
        let lock = File::open(dir).at("open", dir)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(LogError::Locked { dir: dir.into() }),
            Err(TryLockError::Error(cause)) => return Err(cause).at("lock", dir),
        }
        let found = recover::recover(dir)?;
        let mut log = Self {
            dir: dir.into(),
            size,
            start: found.end,
            end: found.end,
            tail: VecDeque::new(),
            tail_cost: 0,
            slab: Slab::default(),
            blocks: VecDeque::new(),
            published: Shelf::new(dir, Kind::Published, found.segments, size)?,
            spilled: Shelf::new(dir, Kind::Spilled, Vec::new(), size)?,
            keys: found.keys,
            derived: false,
            in_batch: false,
            stuck: false,
            synced: found.end.index,
            recorded: Claims::default(),
            unsynced: false,
            syncing: false,
            failure: None,
            refusals: Throttle::default(),
            syncer: None,
            _lock: lock,
        };
        if found.start < found.end.index {
            log.start = log.find(found.start)?.0;
        }
        Ok(log)
    }

    pub fn set_size(&mut self, size: u64) {
        (self.size, self.published.buffer_size, self.spilled.buffer_size) = (size, size, size);
    }

    /// What counts toward `buffer.size` now.
    pub fn bytes(&self) -> u64 {
        self.end.bytes - self.start.bytes
    }

    fn fail(&mut self, error: LogError) {
        self.failure.get_or_insert(error);
    }
}

impl Log for SegmentLog {
    fn start(&self) -> u64 {
        self.start.index
    }

    fn end(&self) -> u64 {
        self.end.index
    }

    fn read(&mut self, index: u64) -> Option<Value> {
        if !(self.start.index..self.end.index).contains(&index) {
            return None;
        }
        self.find(index).map(|(_, value)| value.clone()).map_err(|error| self.fail(error)).ok()
    }

    fn append(&mut self, value: &Value) {
        self.derived = !value.is_published();
        if !self.derived
            && self.failure.is_none()
            && let Err(error) = self.write(value)
        {
            self.fail(error);
        }
        let mut value = value.clone();
        // A slice would keep alive the whole body that it was received in. A large reply is most of its body.
        if let Content::Json(json) = &mut value.content
            && (json.len() < 64 << 10 || !self.derived)
        {
            *json = self.slab.copy(json);
        }
        let position = self.end;
        self.end = position.after(&value);
        self.tail_cost += value.cost();
        self.tail.push_back((position, value));
        self.evict();
    }

    fn trim(&mut self, start: u64) {
        if start <= self.start.index {
            return;
        }
        self.start = match self.end {
            end if start >= end.index => end,
            _ => self.find(start).map(|&(position, _)| position).unwrap_or_else(|error| {
                self.fail(error);
                Position { index: start, ..self.start }
            }),
        };
        while self.tail.front().is_some_and(|(position, _)| position.index < start) {
            self.drop_oldest();
        }
        if self.tail.len() as u64 == self.end.index - self.start.index {
            self.blocks.clear();
        }
        for path in self.spilled.take_trimmed(start) {
            if let Err(error) = fs::remove_file(&path).at("remove", &path) {
                self.fail(error);
            }
        }
        if self.stuck {
            self.evict();
        }
    }

    fn has_room(&self, values: usize, bytes: usize) -> bool {
        !self.stuck && self.bytes() + values as u64 * VALUE_OVERHEAD + bytes as u64 <= self.size
    }
}
