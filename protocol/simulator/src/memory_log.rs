//! A log in memory, which can lose what a disk would lose.

use std::collections::VecDeque;
use std::fmt;

use qprop_protocol::{Log, Value};

/// How many trimmed values can come back after a crash, as they do where the trim point is saved lazily.
const LAZY_TRIM: usize = 3;

/// Holds a fixed number of values.
pub struct MemoryLog {
    capacity: usize,
    values: VecDeque<Value>,
    start: u64,
    trimmed: VecDeque<Value>,
    pub(crate) synced: u64,
    /// Sees each value that is appended, and may relabel it.
    pub(crate) observer: Box<dyn FnMut(&mut Value)>,
}

impl MemoryLog {
    pub fn new(capacity: usize) -> Self {
        let (values, trimmed) = (VecDeque::new(), VecDeque::new());
        Self { capacity, values, start: 0, trimmed, synced: 0, observer: Box::new(|_| ()) }
    }

    pub(crate) fn len(&self) -> usize {
        self.values.len()
    }

    /// What a restart finds: all that was synced, and any prefix of the rest.
    pub(crate) fn after_crash(&self, random: &mut fastrand::Rng) -> Self {
        let end = random.u64(self.synced.clamp(self.start, self.end())..=self.end());
        let revived = if end > self.start { random.usize(..=self.trimmed.len()) } else { 0 };
        let revived = self.trimmed.iter().rev().take(revived).take_while(|value| value.is_published()).count();
        let kept = self.values.iter().take((end - self.start) as usize);
        let values = self.trimmed.iter().skip(self.trimmed.len() - revived).chain(kept).cloned().collect();
        Self { values, start: self.start - revived as u64, synced: end, ..Self::new(self.capacity) }
    }
}

impl Log for MemoryLog {
    fn start(&self) -> u64 {
        self.start
    }

    fn end(&self) -> u64 {
        self.start + self.values.len() as u64
    }

    fn read(&mut self, index: u64) -> Option<Value> {
        assert!((self.start..self.end()).contains(&index), "read of {index} from {self:?}");
        self.values.get((index - self.start) as usize).cloned()
    }

    fn append(&mut self, value: &Value) {
        let mut value = value.clone();
        (self.observer)(&mut value);
        self.values.push_back(value);
    }

    fn trim(&mut self, start: u64) {
        self.trimmed.extend(self.values.drain(..(start - self.start) as usize));
        self.trimmed.drain(..self.trimmed.len().saturating_sub(LAZY_TRIM));
        self.start = start;
    }

    fn has_room(&self, values: usize, _bytes: usize) -> bool {
        self.values.len() + values <= self.capacity
    }
}

impl fmt::Debug for MemoryLog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a log of {}..{}", self.start, self.end())
    }
}
