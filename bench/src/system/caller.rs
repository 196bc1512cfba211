//! Calls an app for a baseline, with the concurrency and the batches that a sidecar would use.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures::{Stream, StreamExt};
use hyper::Request;
use hyper::header::CONTENT_TYPE;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::Calls;
use crate::event::Event;
use crate::http::Connection;

pub struct Call<T> {
    pub event: Event,
    /// One for each input.
    pub arguments: Vec<Bytes>,
    /// Comes back with the result.
    pub tag: T,
}

/// The results of each request, in the order of the calls. A batch takes the calls that are ready, and waits for none.
///
/// `calls` should not be one of tokio's channels, which pretend to be empty now and then and so cut batches short.
pub fn results<T>(
    calls: impl Stream<Item = Call<T>>,
    app: SocketAddr,
    topics: Vec<String>,
    limits: Calls,
) -> impl Stream<Item = Result<Vec<(Call<T>, Bytes)>>> {
    let idle = Arc::new(Mutex::new(Vec::new()));
    let is_batch = limits.batch > 1;
    let request = move |calls: Vec<Call<T>>| {
        let (idle, body) = (idle.clone(), encode(&calls, &topics, is_batch));
        async move {
            let reused = idle.lock().expect("a panic ends the process").pop();
            let mut connection = reused.unwrap_or_else(|| Connection::new(app));
            let request = Request::post("/update").header(CONTENT_TYPE, "application/json");
            let (status, reply) = connection.send(request, body?.into()).await?;
            idle.lock().expect("a panic ends the process").push(connection);
            ensure!(status.is_success(), "an app answered {status}: {}", String::from_utf8_lossy(&reply));
            let values = if is_batch { split(&reply)? } else { vec![reply] };
            Ok(calls.into_iter().zip(values).collect())
        }
    };
    calls.ready_chunks(limits.batch).map(request).buffered(limits.concurrency)
}

fn encode<T>(calls: &[Call<T>], topics: &[String], is_batch: bool) -> Result<Vec<u8>> {
    let sizes = calls.iter().flat_map(|call| &call.arguments).map(|argument| argument.len() + 64);
    let mut body = Vec::with_capacity(sizes.sum());
    for (index, call) in calls.iter().enumerate() {
        if is_batch {
            body.push(if index == 0 { b'[' } else { b',' });
        }
        write!(body, r#"{{"id":"{}.{}","inputs":"#, call.event.source, call.event.count)?;
        for (index, (topic, argument)) in topics.iter().zip(&call.arguments).enumerate() {
            for part in [if index == 0 { b"{\"" } else { b",\"" }, topic.as_bytes(), b"\":", argument] {
                body.extend_from_slice(part);
            }
        }
        body.extend_from_slice(b"}}");
    }
    if is_batch {
        body.push(b']');
    }
    Ok(body)
}

fn split(reply: &Bytes) -> Result<Vec<Bytes>> {
    #[derive(Deserialize)]
    struct Item<'a> {
        #[serde(borrow)]
        value: &'a RawValue,
    }
    let items: Vec<Item> = serde_json::from_slice(reply)?;
    Ok(items.iter().map(|item| reply.slice_ref(item.value.get().as_bytes())).collect())
}
