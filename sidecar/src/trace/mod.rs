//! W3C trace context, and spans over OTLP.
#![allow(unused_variables)]

use qprop_protocol::Trace;

pub fn parse_traceparent(header: &[u8]) -> Option<Trace> {
    todo!()
}

#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub trace: Trace,
}

#[derive(Clone, Default)]
pub struct Tracer;

impl Tracer {
    /// Follows the `OTEL_*` variables. Call it inside the runtime.
    pub fn from_env(topic: &str, replica: &str) -> Self {
        todo!()
    }
    /// Begins a span: one for each published event. Without a parent it begins a trace.
    pub fn begin(&self, parent: Option<Trace>) -> Span {
        todo!()
    }
    /// Ends the span of an event that the node accepted with this counter.
    pub fn published(&self, span: &Span, clock: u64) {
        todo!()
    }
    /// Exports what is left, for at most a second. Call it before the process ends.
    pub async fn flush(&self) {
        todo!()
    }
}
