//! The protocol's messages. A kind keeps its number for ever.

use qprop_protocol::{Down, Subscribe, Up};

use super::{Message, Reader, WireError, Writer};

const ANCESTRY: u8 = 16;
const HORIZON: u8 = 17;
const VALUE: u8 = 18;
const PROMISE: u8 = 19;
const PREPARE: u8 = 20;
const SETTLED: u8 = 21;
const SEALED: u8 = 22;

const SUBSCRIBE: u8 = 64;
const CREDIT: u8 = 65;
const DONE: u8 = 66;
const ORDER: u8 = 67;
const WANT: u8 = 68;
const NEED: u8 = 69;
const SETTLE: u8 = 70;
const PREPARED: u8 = 71;

impl Message for Down {
    fn write(&self, to: &mut Writer<'_>) {
        match self {
            Self::Ancestry(names) => to.byte(ANCESTRY).list(names, Writer::name),
            Self::Horizon(clocks) => to.byte(HORIZON).clocks(clocks),
            Self::Value(value) => to.byte(VALUE).value(value),
            Self::Promise(stamp) => to.byte(PROMISE).stamp(*stamp),
            Self::Prepare(cutover) => to.byte(PREPARE).cutover(cutover),
            Self::Settled { cutover, time } => to.byte(SETTLED).cutover(cutover).number(*time),
            Self::Sealed(counter) => to.byte(SEALED).number(*counter),
        };
    }

    fn read(kind: u8, from: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(match kind {
            ANCESTRY => Self::Ancestry(from.list(Reader::name)?),
            HORIZON => Self::Horizon(from.clocks()?),
            VALUE => Self::Value(from.value()?),
            PROMISE => Self::Promise(from.stamp()?),
            PREPARE => Self::Prepare(from.cutover()?),
            SETTLED => Self::Settled { cutover: from.cutover()?, time: from.number()? },
            SEALED => Self::Sealed(from.number()?),
            _ => return Err(WireError::UnknownKind(kind)),
        })
    }
}

impl Message for Up {
    fn write(&self, to: &mut Writer<'_>) {
        match self {
            Self::Subscribe(subscribe) => {
                let Subscribe { held, sealed, waypoints, from_latest, order, time, credit } = &**subscribe;
                to.byte(SUBSCRIBE).flag(held.is_some());
                if let Some(held) = held {
                    to.value(held);
                }
                to.flag(*sealed).list(waypoints, Writer::whole_clocks);
                to.flag(*from_latest).flag(*order).number(*time).signed(*credit)
            }
            Self::Credit(credit) => to.byte(CREDIT).signed(*credit),
            Self::Done(clocks) => to.byte(DONE).clocks(clocks),
            Self::Order(order) => to.byte(ORDER).flag(*order),
            Self::Want(stamp) => to.byte(WANT).stamp(*stamp),
            Self::Need => to.byte(NEED),
            Self::Settle(cutover) => to.byte(SETTLE).cutover(cutover),
            Self::Prepared { cutover, time } => to.byte(PREPARED).cutover(cutover).number(*time),
        };
    }

    fn read(kind: u8, from: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(match kind {
            SUBSCRIBE => Self::Subscribe(Box::new(Subscribe {
                held: from.flag()?.then(|| from.value()).transpose()?,
                sealed: from.flag()?,
                waypoints: from.list(Reader::whole_clocks)?,
                from_latest: from.flag()?,
                order: from.flag()?,
                time: from.number()?,
                credit: from.signed()?,
            })),
            CREDIT => Self::Credit(from.signed()?),
            DONE => Self::Done(from.clocks()?),
            ORDER => Self::Order(from.flag()?),
            WANT => Self::Want(from.stamp()?),
            NEED => Self::Need,
            SETTLE => Self::Settle(from.cutover()?),
            PREPARED => Self::Prepared { cutover: from.cutover()?, time: from.number()? },
            _ => return Err(WireError::UnknownKind(kind)),
        })
    }
}
