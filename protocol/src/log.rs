//! The store of a node's own values.

use crate::Value;

/// The values that some subscriber is not done with, and the latest one, at consecutive indexes.
///
/// The owner of the node supplies it. A log that is handed to a new node must be empty or wholly synced. It is kept
/// if its last value is a published one, and trimmed away otherwise.
pub trait Log {
    /// The index of the oldest value.
    fn start(&self) -> u64;

    /// The index that the next value gets.
    fn end(&self) -> u64;

    /// Reads are mostly sequential for each subscriber, with short searches near its position.
    /// `None` means that the value cannot be read, and the owner is to stop the node.
    fn read(&mut self, index: u64) -> Option<Value>;

    /// The value must be readable at once. A published one reaches no subscriber before
    /// [`Node::handle_synced`](crate::Node::handle_synced) covers it.
    fn append(&mut self, value: &Value);

    /// Forgets every value before `start`, which is at most [`Log::end`].
    fn trim(&mut self, start: u64);

    /// Whether `values` more values, with `bytes` of content in all, fit in the configured size.
    fn has_room(&self, values: usize, bytes: usize) -> bool;
}
