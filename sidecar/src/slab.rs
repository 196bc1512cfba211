//! Gives small values a place of their own without an allocation for each.
//!
//! A slice of the buffer that a value came in would keep all of that buffer alive. A slab is small, and holds
//! successive values, which mostly leave memory together.

use bytes::{Bytes, BytesMut};

const SLAB: usize = 4 << 10;

#[derive(Default)]
pub struct Slab(BytesMut);

impl Slab {
    pub fn copy(&mut self, bytes: &[u8]) -> Bytes {
        if bytes.len() > SLAB / 8 {
            return Bytes::copy_from_slice(bytes);
        }
        if self.0.capacity() < bytes.len() {
            self.0 = BytesMut::with_capacity(SLAB);
        }
        self.0.extend_from_slice(bytes);
        self.0.split().freeze()
    }
}

#[test]
fn copies_of_every_size_stay_as_they_were() {
    let (mut slab, original) = (Slab::default(), |length: usize| vec![length as u8; length]);
    let copies = Vec::from_iter((0..SLAB / 4).map(|length| slab.copy(&original(length))));
    assert!(copies.iter().enumerate().all(|(length, copy)| *copy == original(length)));
}
