//! Which values are in memory: the newest, and the blocks that were read last.

use qprop_protocol::Value;

use super::SegmentLog;
use super::error::{LogError, Result};
use super::format::Flaw;
use super::segment::{Block, Position};

/// The [cost](Value::cost) of the newest values that stay in memory, beside the latest one.
pub(super) const TAIL_COST: i64 = 768 << 10;
/// Published values are on disk in any case, so theirs need only cover what one sync usually brings.
const PUBLISHED_TAIL_COST: i64 = 512 << 10;
/// The cost of the blocks that are kept for readers that lag, beside the two that were read last.
pub(super) const BLOCKS_COST: i64 = 384 << 10;

impl SegmentLog {
    /// Brings the tail back within its bound.
    pub(super) fn evict(&mut self) {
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

    pub(super) fn drop_oldest(&mut self) {
        self.tail_cost -= self.tail.pop_front().map_or(0, |(_, value)| value.cost());
    }

    pub(super) fn find(&mut self, index: u64) -> Result<&(Position, Value)> {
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
}
