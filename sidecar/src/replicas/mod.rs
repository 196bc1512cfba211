//! Has the calls of a node made by the apps of all its replicas.
#![allow(unused_variables)]

use std::sync::Arc;
use std::task::{Context, Poll};

use qprop_api::control::{ReplicaActivity, Settings};
use qprop_protocol::{Call, Content, Topic, Trace};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::sync::CancellationToken;

use crate::metrics::Metrics;
use crate::trace::Tracer;

pub struct PoolOptions {
    pub topic: Topic,
    pub replica: String,
    pub app_port: u16,
    pub metrics: Arc<Metrics>,
    pub tracer: Tracer,
}

#[derive(Debug)]
pub enum PoolEvent {
    /// For `Node::handle_result`.
    Result { sequence: u64, content: Content, trace: Trace },
    /// [`Pool::window`] or [`Pool::obstacle`] may have changed.
    Changed,
}

/// The active sidecar's side. It is polled inside the engine's task. Dropping it ends all calls and workers' links.
pub struct Pool;

impl Pool {
    /// `has_app` is false for a source, whose app is neither called nor probed.
    pub fn new(options: PoolOptions, settings: &Settings, has_app: bool) -> Self {
        todo!()
    }
    pub fn configure(&mut self, settings: &Settings, has_app: bool) {
        todo!()
    }
    pub fn submit(&mut self, call: Call) {
        todo!()
    }
    /// Takes an upgraded connection whose other end runs [`work`]. It replaces an earlier one of that name.
    pub fn add_worker(&mut self, name: &str, io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) {
        todo!()
    }
    /// Sends what was submitted, so poll it after every round of effects, until it is pending.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<PoolEvent> {
        todo!()
    }
    /// For `Limits::calls`.
    pub fn window(&self) -> usize {
        todo!()
    }
    /// Why no app gives results, as a sentence for `Report::message`.
    pub fn obstacle(&self) -> Option<String> {
        todo!()
    }
    pub fn replicas(&self) -> Vec<ReplicaActivity> {
        todo!()
    }
    /// The answer to `GET /v1/topics/NAME/dead-letters`.
    pub fn dead_letters_json(&self) -> String {
        todo!()
    }
    pub fn dead_letter_count(&self) -> u64 {
        todo!()
    }
}

/// Makes the active sidecar's calls until the connection is lost, which is an error, or until `drain` is cancelled
/// and the calls in hand are finished or handed back.
pub async fn work(
    io: impl AsyncRead + AsyncWrite + Send + Unpin,
    app_port: u16,
    drain: CancellationToken,
) -> std::io::Result<()> {
    todo!()
}
