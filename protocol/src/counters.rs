//! The numbers of one set of clocks. A few lie inline, which spares most values every allocation for them.

use std::ops::Deref;
use std::sync::Arc;

const INLINE: usize = 5;

#[derive(Clone)]
pub(crate) enum Counters {
    /// With how many are in use.
    Inline(u8, [u64; INLINE]),
    /// Copies share these until one changes.
    Shared(Arc<[u64]>),
}

impl Counters {
    pub fn make_mut(&mut self) -> &mut [u64] {
        match self {
            Self::Inline(used, counters) => &mut counters[..usize::from(*used)],
            Self::Shared(counters) => Arc::make_mut(counters),
        }
    }
}

impl From<&[u64]> for Counters {
    fn from(counters: &[u64]) -> Self {
        if counters.len() > INLINE {
            return Self::Shared(counters.into());
        }
        Self::Inline(counters.len() as u8, std::array::from_fn(|at| counters.get(at).copied().unwrap_or(0)))
    }
}

impl Default for Counters {
    fn default() -> Self {
        Self::Inline(0, [0; INLINE])
    }
}

impl Deref for Counters {
    type Target = [u64];

    fn deref(&self) -> &[u64] {
        match self {
            Self::Inline(used, counters) => &counters[..usize::from(*used)],
            Self::Shared(counters) => counters,
        }
    }
}

impl PartialEq for Counters {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Counters {}

#[test]
fn a_copy_of_any_length_changes_alone() {
    for length in 1..=2 * INLINE as u64 {
        let numbers = Vec::from_iter(1..=length);
        let original = Counters::from(&numbers[..]);
        let mut copy = original.clone();
        copy.make_mut()[0] = 0;
        assert_eq!((&*original, copy[0], &copy[1..]), (&numbers[..], 0, &numbers[1..]));
    }
}
