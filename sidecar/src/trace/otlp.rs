//! The few protobuf messages of OTLP that spans need. The OpenTelemetry SDK would take much of a sidecar's memory.
//!
//! The field numbers are those of `opentelemetry/proto/{trace,common,resource}/v1`.

use std::time::{SystemTime, UNIX_EPOCH};

use bytes::BufMut;
use qprop_protocol::Trace;

use crate::log::put_varint;

const VARINT: u8 = 0;
const FIXED64: u8 = 1;
const DELIMITED: u8 = 2;
const STATUS_ERROR: u64 = 2;

#[derive(Clone, Copy)]
pub enum Kind {
    Client = 3,
    Producer = 4,
}

#[derive(Clone, Copy)]
pub enum Attribute<'a> {
    Text(&'a str),
    Number(u64),
}

pub struct SpanData<'a> {
    pub trace: Trace,
    pub parent: Option<[u8; 8]>,
    pub name: &'a str,
    pub kind: Kind,
    pub start: SystemTime,
    pub end: SystemTime,
    pub topic: &'a str,
    pub attributes: &'a [(&'a str, Attribute<'a>)],
    pub error: Option<&'a str>,
}

/// Adds one `ScopeSpans.spans`.
pub fn put_span(out: &mut Vec<u8>, span: &SpanData<'_>) {
    put_message(out, 2, |out| {
        put_bytes(out, 1, &span.trace.trace_id);
        put_bytes(out, 2, &span.trace.span_id);
        if let Some(parent) = &span.parent {
            put_bytes(out, 4, parent);
        }
        put_bytes(out, 5, span.name.as_bytes());
        put_number(out, 6, span.kind as u64);
        for (field, time) in [(7, span.start), (8, span.end.max(span.start))] {
            out.push(field << 3 | FIXED64);
            out.put_u64_le(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64);
        }
        put_attribute(out, 9, "qprop.topic", Attribute::Text(span.topic));
        for &(key, value) in span.attributes {
            put_attribute(out, 9, key, value);
        }
        if let Some(error) = span.error {
            put_message(out, 15, |status| {
                put_bytes(status, 2, error.as_bytes());
                put_number(status, 3, STATUS_ERROR);
            });
        }
    });
}

/// A `Resource`.
pub fn resource(attributes: &[(String, String)]) -> Vec<u8> {
    let mut out = Vec::new();
    attributes.iter().for_each(|(key, value)| put_attribute(&mut out, 1, key, Attribute::Text(value)));
    out
}

/// An `ExportTraceServiceRequest` of one resource, with spans from [`put_span`].
pub fn request(resource: &[u8], spans: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    put_message(&mut out, 1, |resource_spans| {
        put_bytes(resource_spans, 1, resource);
        put_message(resource_spans, 2, |scope_spans| {
            put_message(scope_spans, 1, |scope| {
                put_bytes(scope, 1, b"qprop");
                put_bytes(scope, 2, env!("CARGO_PKG_VERSION").as_bytes());
            });
            scope_spans.extend_from_slice(spans);
        });
    });
    out
}

fn put_attribute(out: &mut Vec<u8>, field: u8, key: &str, value: Attribute<'_>) {
    put_message(out, field, |pair| {
        put_bytes(pair, 1, key.as_bytes());
        put_message(pair, 2, |any| match value {
            Attribute::Text(text) => put_bytes(any, 1, text.as_bytes()),
            Attribute::Number(number) => put_number(any, 3, number),
        });
    });
}

fn put_number(out: &mut Vec<u8>, field: u8, number: u64) {
    out.push(field << 3 | VARINT);
    put_varint(out, number);
}

fn put_bytes(out: &mut Vec<u8>, field: u8, bytes: &[u8]) {
    put_message(out, field, |out| out.extend_from_slice(bytes));
}

fn put_message(out: &mut Vec<u8>, field: u8, fill: impl FnOnce(&mut Vec<u8>)) {
    out.push(field << 3 | DELIMITED);
    let start = out.len();
    fill(out);
    // The length is known only now, and is moved in front.
    let end = out.len();
    put_varint(out, (end - start) as u64);
    let prefix = out.len() - end;
    out[start..].rotate_right(prefix);
}
