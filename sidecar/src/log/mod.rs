//! A node's log, on append-only segment files. `docs/log-format.md` describes them.
//!
//! The newest values are in memory. A published value is also written and synced. A derived one is written only when
//! it leaves memory while a subscriber still needs it.

mod error;
mod format;
pub(crate) mod fuzz;
mod keys;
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
use std::task::{Context, Poll};

use bytes::Bytes;
use qprop_protocol::{Content, Log, Value};

pub use self::error::LogError;
use self::error::{At, Result};
use self::format::{Claims, Flaw};
use self::keys::Keys;
pub use self::keys::{REMEMBERED_KEYS, Receipt};
pub(crate) use self::record::put_varint;
use self::segment::{Block, Position, VALUE_OVERHEAD};
use self::shelf::{Kind, Shelf};
use self::syncer::{Job, Syncer};
use crate::throttle::Throttle;

/// The [cost](Value::cost) of the newest values that stay in memory, beside the latest one.
const TAIL_COST: i64 = 768 << 10;
/// Published values are on disk in any case, so theirs need only cover what one sync usually brings.
const PUBLISHED_TAIL_COST: i64 = 512 << 10;
/// The cost of the blocks that are kept for readers that lag, beside the two that were read last.
const BLOCKS_COST: i64 = 384 << 10;

pub struct SegmentLog {
    dir: PathBuf,
    size: u64,
    start: Position,
    end: Position,
    tail: VecDeque<(Position, Value)>,
    tail_cost: i64,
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

    /// The first answer for this key. It may be given once the log is synced up to its present end.
    pub fn recall(&self, key: &str) -> Option<Receipt> {
        self.keys.recall(key)
    }

    /// Call before `Node::publish`. An error refuses that publish, and has changed nothing.
    pub fn reserve(&mut self, values: usize, bytes: usize) -> Result<()> {
        let secured = self.secure(values, bytes);
        if let Err(error) = &secured {
            self.refusals.warn(format_args!("a publish is refused, since {error}"));
        }
        // The room is in this segment, so the publish must not move on to another.
        self.in_batch = secured.is_ok();
        secured
    }

    fn secure(&mut self, values: usize, bytes: usize) -> Result<()> {
        self.keys.reserve()?;
        self.prepare_segment()?;
        // No record adds 64 bytes to its content, and no frame adds a kilobyte to its records.
        let records = (bytes + 64 * values) as u64;
        self.published.secure(records + records / 32 + 2048)
    }

    /// Call after a `Node::publish` that succeeded: its values and key reach the disk together or not at all.
    pub fn commit(&mut self, key: Option<(&str, Receipt)>) {
        if let Some((key, receipt)) = key.filter(|_| self.published.has_frame()) {
            self.published.push_key(&self.keys.remember(key, receipt));
        }
        self.in_batch = false;
    }

    /// Writes and syncs what is due, so poll it after every `Node::advance`. Yields each new end for
    /// `Node::handle_synced`. After an error the log is of no more use.
    pub fn poll_synced(&mut self, cx: &mut Context<'_>) -> Poll<Result<u64>> {
        if let Some(failure) = self.failure.take() {
            return Poll::Ready(Err(failure));
        }
        self.in_batch = false;
        if self.stuck {
            self.evict();
        }
        let before = self.synced;
        loop {
            if !self.syncing {
                self.start_job()?;
            }
            if self.synced > before {
                return Poll::Ready(Ok(self.synced));
            }
            let Some(syncer) = &mut self.syncer else { return Poll::Pending };
            self.synced = std::task::ready!(syncer.poll(cx))?;
            self.syncing = false;
        }
    }

    /// What counts toward `buffer.size` now.
    pub fn bytes(&self) -> u64 {
        self.end.bytes - self.start.bytes
    }

    fn claims(&self) -> Claims {
        let end = self.published.end().unwrap_or(0);
        Claims { start: if self.derived { end } else { self.start.index.min(end) }, synced: self.synced }
    }

    fn write_frame(&mut self, commits: bool) -> Result<()> {
        if self.published.has_frame() {
            let mut claims = self.claims();
            // If the next frame is torn, this one has the latest value.
            claims.start = claims.start.min(self.published.end().unwrap_or(0).saturating_sub(1));
            self.published.write_frame(commits, claims)?;
            (self.recorded, self.unsynced) = (claims, true);
        }
        Ok(())
    }

    /// A publish never spans two segments, so this is where a new one begins.
    fn prepare_segment(&mut self) -> Result<()> {
        if self.published.must_roll(self.end.index) {
            self.write_frame(true)?;
            self.published.roll(self.end.index)?;
        }
        Ok(())
    }

    fn write(&mut self, value: &Value) -> Result<()> {
        if !self.in_batch || self.published.end() != Some(self.end.index) {
            self.prepare_segment()?;
            self.published.secure(value.content.size() as u64 + 2048)?;
        }
        // Cut before a value and not after it, so that a key shares the frame of its publish's last value.
        if self.published.frame_is_full() {
            self.write_frame(false)?;
        }
        self.published.push(self.end, value);
        self.in_batch = true;
        Ok(())
    }

    /// Everything that arrives during one sync goes into the next.
    fn start_job(&mut self) -> Result<()> {
        let Some(end) = self.published.end() else { return Ok(()) };
        let claims = self.claims();
        if self.published.has_frame() {
            self.write_frame(true)?;
        } else if claims != self.recorded {
            match self.published.write_trailer(claims) {
                // It is tried again at the next poll, and until then no segment goes.
                Err(LogError::NoSpace { .. }) if !self.unsynced => return Ok(()),
                Err(LogError::NoSpace { .. }) => {}
                Err(error) => return Err(error),
                Ok(()) => self.recorded = claims,
            }
            self.unsynced |= self.derived;
        }
        let remove = self.published.take_trimmed(self.start.index.min(self.recorded.start));
        if !self.unsynced && remove.is_empty() {
            return Ok(());
        }
        let keys = if remove.is_empty() { None } else { self.keys.save()? };
        let (segments, created) = self.published.take_unsynced();
        let syncer = match self.syncer.take() {
            Some(syncer) => syncer,
            None => Syncer::start(&self.dir)?,
        };
        self.syncer.insert(syncer).send(Job { segments, created, end, keys, remove });
        (self.unsynced, self.syncing) = (false, true);
        Ok(())
    }

    /// Brings the tail back within its bound.
    fn evict(&mut self) {
        let mut spilled = Ok(());
        let bound = if self.derived { TAIL_COST } else { PUBLISHED_TAIL_COST };
        while self.tail_cost > bound && self.tail.len() > 1 {
            let (position, value) = &self.tail[0];
            if !value.is_published() {
                spilled = self.spilled.spill(*position, value);
                if spilled.is_err() {
                    break;
                }
            }
            self.drop_oldest();
        }
        if let (Err(error), false) = (&spilled, self.stuck) {
            tracing::warn!("the buffer takes no more values until a subscriber catches up, since {error}");
        }
        self.stuck = spilled.is_err();
    }

    fn drop_oldest(&mut self) {
        self.tail_cost -= self.tail.pop_front().map_or(0, |(_, value)| value.cost());
    }

    fn find(&mut self, index: u64) -> Result<&(Position, Value)> {
        let in_tail = self.end.index - self.tail.len() as u64..self.end.index;
        if in_tail.contains(&index) {
            return Ok(&self.tail[(index - in_tail.start) as usize]);
        }
        let cached = self.blocks.iter().position(|block| block.get(index).is_some());
        if cached != Some(0) {
            let block = match cached {
                Some(at) => self.blocks.remove(at),
                None => self.load(index)?,
            };
            block.into_iter().for_each(|block| self.blocks.push_front(block));
        }
        let found = self.blocks.front().and_then(|block| block.get(index));
        found.ok_or_else(|| LogError::flawed(&self.dir, 0, Flaw::Bad("a value is missing")))
    }

    fn load(&mut self, index: u64) -> Result<Option<Block>> {
        let mut cost: i64 = self.blocks.iter().map(Block::cost).sum();
        while cost > BLOCKS_COST && self.blocks.len() > 1 {
            cost -= self.blocks.pop_back().map_or(0, |block| block.cost());
        }
        match self.published.read(index)? {
            None => self.spilled.read(index),
            block => Ok(block),
        }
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
        // A small slice would keep alive the whole buffer that it was received in.
        if let Content::Json(json) = &mut value.content
            && json.len() < 64 << 10
        {
            *json = Bytes::copy_from_slice(json);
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
