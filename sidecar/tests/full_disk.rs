//! A process-wide limit on the size of files stands in for a full disk, so this test has a process of its own.

use std::future::poll_fn;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use qprop_protocol::{Content, Log, Name, Stamp, Trace, Value};
use qprop_sidecar::log::{LogError, SegmentLog};

const BYTES: usize = 10_000;

fn value(counter: u64, source: bool) -> Value {
    let clocks = [(Name::new("a", source), counter)].into_iter().collect();
    let content = Content::Json(format!("{counter:<BYTES$}").into());
    Value { clocks, content, stamp: Stamp::default(), trace: Trace::default() }
}

async fn publish(log: &mut SegmentLog) -> Result<(), LogError> {
    log.reserve(1, BYTES)?;
    log.append(&value(log.end(), true));
    log.commit(None);
    assert_eq!(poll_fn(|cx| log.poll_synced(cx)).await?, log.end());
    Ok(())
}

#[tokio::test]
async fn a_full_disk_refuses_publishes_and_stops_a_derived_node_until_there_is_room() {
    let dir = tempfile::tempdir().unwrap();
    let open = |name| SegmentLog::open(&dir.path().join(name), 1 << 30).unwrap();
    let (mut source, mut derived) = (open("source"), open("derived"));
    let (soft, hard) = getrlimit(Resource::RLIMIT_FSIZE).unwrap();

    setrlimit(Resource::RLIMIT_FSIZE, 100_000, hard).unwrap();
    let mut answers = Vec::new();
    for _ in 0..20 {
        answers.push(publish(&mut source).await);
    }
    while derived.has_room(1, BYTES) && derived.end() < 1000 {
        derived.append(&value(derived.end(), false));
    }
    setrlimit(Resource::RLIMIT_FSIZE, soft, hard).unwrap();

    assert!(answers[..9].iter().all(Result::is_ok));
    assert!(answers[9..].iter().all(|answer| matches!(answer, Err(LogError::NoSpace { .. }))));
    publish(&mut source).await.unwrap();
    drop(source);
    let mut source = open("source");
    assert!((0..source.end()).map(|at| source.read(at)).eq((0..10).map(|at| Some(value(at, true)))));

    assert!(derived.end() < 1000);
    assert!(poll_fn(|cx| derived.poll_synced(cx).is_pending().into()).await);
    assert!(derived.has_room(1, BYTES));
    assert!((0..derived.end()).all(|at| derived.read(at) == Some(value(at, false))));
}
