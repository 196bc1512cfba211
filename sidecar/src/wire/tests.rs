use std::fmt::Debug;

use bytes::Bytes;
use fastrand::Rng;
use qprop_protocol::{Clocks, Content, Cutover, Down, Name, Stamp, Subscribe, Trace, Up, Value};

use super::*;

fn number(rng: &mut Rng) -> u64 {
    rng.u64(..) >> rng.u32(..64)
}

/// Mostly of the same names, as on a real link.
fn clocks(rng: &mut Rng) -> Clocks {
    let names = if rng.u8(..4) == 0 { rng.usize(..6) } else { 3 };
    (0..names)
        .map(|at| (Name::new(format!("topic-{at}"), at % 2 == 0), if rng.bool() { 7 } else { number(rng) }))
        .collect()
}

fn stamp(rng: &mut Rng) -> Stamp {
    Stamp { time: number(rng), origin: number(rng) }
}

fn cutover(rng: &mut Rng) -> Cutover {
    Cutover { topic: "geo".into(), counter: number(rng) }
}

fn value(rng: &mut Rng) -> Value {
    let content = match rng.u8(..3) {
        0 => Content::Json("1".repeat(rng.usize(1..300)).into()),
        1 => Content::Absent { origin: "data".into() },
        _ => Content::Error { origin: "geo".into(), message: "не найдено".into() },
    };
    let trace = Trace { trace_id: [rng.u8(..2); 16], span_id: [rng.u8(..2); 8], sampled: rng.bool() };
    Value { clocks: clocks(rng), stamp: stamp(rng), content, trace }
}

fn down(rng: &mut Rng) -> Down {
    match rng.u8(..9) {
        0 => Down::Ancestry(clocks(rng).names().as_slice().to_vec()),
        1 => Down::Horizon(clocks(rng)),
        2 => Down::Promise(stamp(rng)),
        3 => Down::Prepare(cutover(rng)),
        4 => Down::Settled { cutover: cutover(rng), time: number(rng) },
        5 => Down::Sealed(number(rng)),
        _ => Down::Value(value(rng)),
    }
}

fn up(rng: &mut Rng) -> Up {
    match rng.u8(..8) {
        0 => Up::Credit(rng.i64(..)),
        1 => Up::Done(clocks(rng)),
        2 => Up::Order(rng.bool()),
        3 => Up::Want(stamp(rng)),
        4 => Up::Need,
        5 => Up::Settle(cutover(rng)),
        6 => Up::Prepared { cutover: cutover(rng), time: number(rng) },
        _ => Up::Subscribe(Box::new(Subscribe {
            held: rng.bool().then(|| value(rng)),
            sealed: rng.bool(),
            waypoints: (0..rng.u8(..3)).map(|_| clocks(rng)).collect(),
            from_latest: rng.bool(),
            order: rng.bool(),
            time: number(rng),
            credit: rng.i64(..),
        })),
    }
}

fn frames<M>(rng: &mut Rng, message: fn(&mut Rng) -> M) -> Vec<Frame<M>> {
    let frame = |_| match rng.u8(..20) {
        0 => Frame::KeepAlive,
        1 => Frame::Fenced(number(rng)),
        2 => Frame::Replicas(vec!["10.0.0.7:7701".into(); rng.usize(..3)]),
        _ => Frame::Message(message(rng)),
    };
    (0..20).map(frame).collect()
}

fn encode<M: Message>(frames: &[Frame<M>]) -> BytesMut {
    let (mut encoder, mut bytes) = (Encoder::default(), BytesMut::new());
    frames.iter().for_each(|frame| encoder.encode(frame, &mut bytes));
    bytes
}

fn decode<M: Message>(bytes: &[u8], piece: usize) -> Result<Vec<Frame<M>>, WireError> {
    let (mut decoder, mut input, mut frames) = (Decoder::default(), BytesMut::new(), Vec::new());
    for piece in bytes.chunks(piece) {
        input.extend_from_slice(piece);
        while let Some(frame) = decoder.decode(&mut input)? {
            frames.push(frame);
        }
    }
    Ok(frames)
}

#[test]
fn frames_arrive_as_sent_however_the_bytes_are_split() {
    fn check<M: Message + Debug + PartialEq>(seed: u64, message: fn(&mut Rng) -> M) {
        let rng = &mut Rng::with_seed(seed);
        let sent = frames(rng, message);
        assert_eq!(decode(&encode(&sent), rng.usize(1..200)), Ok(sent), "seed {seed}");
    }
    for seed in 0..300 {
        check(seed, down);
        check(seed, up);
    }
}

#[test]
fn damaged_bytes_give_an_error_or_frames_that_can_be_sent_again() {
    fn is_refused<M: Message + Debug + PartialEq>(seed: u64, message: fn(&mut Rng) -> M) -> bool {
        let rng = &mut Rng::with_seed(seed);
        let mut bytes = encode(&frames(rng, message)).to_vec();
        for _ in 0..rng.u8(1..5) {
            let at = rng.usize(..bytes.len());
            match rng.u8(..4) {
                0 => _ = bytes.remove(at),
                1 => bytes.insert(at, rng.u8(..)),
                2 => bytes[at] = 0xff,
                _ => bytes[at] ^= 1 << rng.u8(..8),
            }
        }
        let Ok(taken) = decode::<M>(&bytes, 64) else { return true };
        assert_eq!(decode(&encode(&taken), 64), Ok(taken), "seed {seed}");
        false
    }
    let refused = (0..3000).filter(|&seed| if seed % 2 == 0 { is_refused(seed, down) } else { is_refused(seed, up) });
    assert!((1000..3000).contains(&refused.count()), "both outcomes must be exercised");
}

fn plain(clocks: Clocks) -> Frame<Down> {
    let content = Content::Json(Bytes::from_static(b"14"));
    Frame::Message(Down::Value(Value { clocks, stamp: Stamp { time: 2, origin: 3 }, content, trace: Trace::default() }))
}

#[test]
fn a_later_value_costs_the_same_however_many_ancestors_it_has() {
    let second_size = |ancestors: u64| {
        let at = |first| {
            (0..ancestors).map(|n| (Name::new(format!("s{n}"), true), if n == 0 { first } else { n })).collect()
        };
        let frames = [plain(at(1)), plain(at(2))];
        encode(&frames).len() - encode(&frames[..1]).len()
    };
    assert_eq!(second_size(100), second_size(1));
}

/// Sidecars of two releases share links during an upgrade.
#[test]
fn the_bytes_of_version_one_never_change() {
    let frames = [300, 301].map(|counter| plain([(Name::new("a", true), counter)].into_iter().collect()));
    let rest = [&2u64.to_le_bytes()[..], &3u64.to_le_bytes(), &[0, 0, 2, b'1', b'4']].concat();
    let (first, second) = ([29, 0, 0, 0, 18, 1, 1, 1, b'a', 1, 0xac, 2], [27, 0, 0, 0, 18, 0, 1, 0xad, 2, 0]);
    assert_eq!(encode(&frames), [&first[..], &rest, &second, &rest].concat());
}

#[test]
fn a_frame_over_the_limit_is_refused_from_its_header() {
    assert_eq!(decode::<Down>(&[0xff; 4], 4), Err(WireError::TooLarge(u32::MAX as usize)));
}

#[test]
fn a_message_in_the_wrong_direction_is_refused() {
    assert!(matches!(decode::<Down>(&encode(&[Frame::Message(Up::Need)]), 9), Err(WireError::UnknownKind(_))));
}
