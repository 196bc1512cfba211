//! The ground truth. A simulated payload records what it was really made from, whatever its clocks claim.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;

use bytes::Bytes;
use qprop_protocol::Content;

/// A service, by its place in the world.
pub type Id = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Mark {
    /// The simulator's own count of a source's values.
    Publish(u64),
    /// A digest of the arguments that a derived value was computed from.
    Result(u64),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Provenance {
    /// For the service and each of its ancestors: which of its values went into this one.
    pub marks: BTreeMap<Id, Mark>,
    /// What the paper's examples compute with.
    pub number: i64,
}

impl Provenance {
    pub fn published(source: Id, serial: u64, number: i64) -> Self {
        Self { marks: [(source, Mark::Publish(serial))].into(), number }
    }

    /// The result of a call, and whether its arguments disagree on an ancestor.
    pub fn derived(service: Id, arguments: &[Rc<Self>], number: i64) -> (Self, bool) {
        let mut digest = DefaultHasher::new();
        let mut marks = BTreeMap::new();
        let mut glitch = false;
        for (&id, &mark) in arguments.iter().flat_map(|argument| &argument.marks) {
            (id, mark).hash(&mut digest);
            glitch |= *marks.entry(id).or_insert(mark) != mark;
        }
        glitch |= marks.insert(service, Mark::Result(digest.finish())).is_some();
        (Self { marks, number }, glitch)
    }

    pub fn publishes(&self) -> impl Iterator<Item = (Id, u64)> {
        self.marks.iter().filter_map(|(&id, mark)| match mark {
            Mark::Publish(serial) => Some((id, *serial)),
            Mark::Result(_) => None,
        })
    }
}

/// Payloads are indexes into this table.
#[derive(Debug, Default)]
pub struct Payloads {
    table: Vec<Rc<Provenance>>,
    serials: BTreeMap<Id, u64>,
}

impl Payloads {
    pub fn store(&mut self, provenance: Provenance) -> Bytes {
        self.table.push(Rc::new(provenance));
        Bytes::copy_from_slice(&(self.table.len() - 1).to_le_bytes())
    }

    pub fn load(&self, content: &Content) -> Option<Rc<Provenance>> {
        let Content::Json(bytes) = content else { return None };
        self.table.get(usize::from_le_bytes(bytes[..].try_into().ok()?)).cloned()
    }

    /// A payload that stands for the next value of a source, with its serial number.
    pub fn mint(&mut self, source: Id, number: i64) -> (Bytes, u64) {
        let serial = *self.serials.entry(source).and_modify(|serial| *serial += 1).or_default();
        (self.store(Provenance::published(source, serial, number)), serial)
    }
}
