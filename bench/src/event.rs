//! The payload that every system carries. It says which publishes it stems from, so that the apps and the checker
//! can judge a system without trusting anything that it says about itself.

use std::io::Write;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// Microseconds since 1970, which all processes of the machine agree on.
pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}

/// The `count`th publish to a source. Count 0 is the source's initial value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "(usize, u64)", into = "(usize, u64)")]
pub struct Event {
    pub source: usize,
    pub count: u64,
}

impl From<(usize, u64)> for Event {
    fn from((source, count): (usize, u64)) -> Self {
        Self { source, count }
    }
}

impl From<Event> for (usize, u64) {
    fn from(event: Event) -> Self {
        (event.source, event.count)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Payload {
    /// For each source behind the value, the publish that it stems from. Sorted by source.
    pub seen: Vec<Event>,
    /// Whether this call, or one that led to it, mixed two publishes of one source.
    pub glitch: bool,
}

impl From<Event> for Payload {
    fn from(event: Event) -> Self {
        Self { seen: vec![event], glitch: false }
    }
}

impl Payload {
    /// The update function of every app.
    pub fn join(inputs: impl IntoIterator<Item = Self>) -> Self {
        let mut inputs = inputs.into_iter();
        let mut joined = inputs.next().unwrap_or_default();
        for input in inputs {
            joined.glitch |= input.glitch;
            for event in input.seen {
                match joined.seen.binary_search_by_key(&event.source, |held| held.source) {
                    Ok(at) => {
                        let held = &mut joined.seen[at];
                        joined.glitch |= held.count != event.count;
                        held.count = held.count.max(event.count);
                    }
                    Err(at) => joined.seen.insert(at, event),
                }
            }
        }
        joined
    }

    /// Appends the payload as JSON, padded to `size` bytes.
    pub fn write(&self, size: usize, out: &mut Vec<u8>) {
        let end = out.len() + size.saturating_sub(2);
        serde_json::to_writer(&mut *out, self).expect("a payload is JSON");
        out.pop();
        out.extend_from_slice(br#","pad":""#);
        out.resize(end.max(out.len()), b'x');
        out.extend_from_slice(br#""}"#);
    }

    pub fn to_json(&self, size: usize) -> Vec<u8> {
        let mut json = Vec::with_capacity(size);
        self.write(size, &mut json);
        json
    }
}

/// One update of a sink, as its app records it: the time, and the result.
#[derive(Debug, Deserialize)]
pub struct Arrival(pub u64, pub Payload);

impl Arrival {
    pub fn write_line(at: u64, payload: &Payload, out: &mut Vec<u8>) {
        serde_json::to_writer(&mut *out, &(at, payload)).expect("an arrival is JSON");
        writeln!(out).expect("a vector takes any write");
    }
}

#[cfg(test)]
pub fn payload(seen: &[(usize, u64)]) -> Payload {
    Payload { seen: seen.iter().map(|&pair| pair.into()).collect(), glitch: false }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inputs_that_agree_are_merged() {
        let joined = Payload::join([payload(&[(1, 7), (2, 3)]), payload(&[(0, 5), (1, 7)])]);
        assert_eq!(joined, payload(&[(0, 5), (1, 7), (2, 3)]));
    }

    #[test]
    fn a_glitch_is_marked_and_the_mark_travels_on() {
        let mixed = Payload::join([payload(&[(0, 7)]), payload(&[(0, 6)])]);
        assert!(mixed.glitch);
        assert!(Payload::join([payload(&[(0, 7)]), mixed]).glitch);
    }

    #[test]
    fn a_payload_has_the_size_asked_for_unless_it_needs_more() {
        let value = payload(&[(0, 123_456)]);
        assert_eq!(value.to_json(200).len(), 200);
        for size in [0, 200] {
            assert_eq!(serde_json::from_slice::<Payload>(&value.to_json(size)).unwrap(), value);
        }
    }
}
