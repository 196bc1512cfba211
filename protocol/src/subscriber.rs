//! A node's end of the link to one subscriber.

use crate::{Clocks, Name, Stamp, Topic};

#[derive(Debug)]
pub(crate) struct Subscriber {
    pub topic: Topic,
    pub epoch: u64,
    /// `None` while the link is down.
    pub link: Option<SubscriberLink>,
    /// It has said where it stands at least once.
    pub heard: bool,
    /// True until it is heard, since order cannot be restored for values that were made without it.
    pub order: bool,
    /// The log index of the next value to send.
    pub cursor: u64,
    /// The furthest that `cursor` has been after a send.
    pub sent: Option<u64>,
    /// The log index that a replay for it would start from.
    pub base: u64,
    /// A report of what is done that may cover more of the log than `base` says.
    pub done: Option<Clocks>,
    /// Its own counter in its last such report.
    pub confirmed: Option<(Name, u64)>,
}

/// What has been said on the present link, and is to be said again on the next.
#[derive(Debug, Default)]
pub(crate) struct SubscriberLink {
    pub subscribed: bool,
    pub told_ancestry: bool,
    pub told_horizon: bool,
    pub told_sealed: bool,
    pub credit: i64,
    /// A value has been sent that no promise has followed yet.
    pub fed: bool,
    pub wanted: Stamp,
    pub promised: Stamp,
    pub needing: bool,
}

impl Subscriber {
    pub fn new(topic: Topic, base: u64) -> Self {
        Self {
            topic,
            epoch: 0,
            link: None,
            heard: false,
            order: true,
            cursor: base,
            sent: None,
            base,
            done: None,
            confirmed: None,
        }
    }

    /// The link, once the subscriber has said on it where it stands.
    pub fn subscribed(&self) -> Option<&SubscriberLink> {
        self.link.as_ref().filter(|link| link.subscribed)
    }
}
