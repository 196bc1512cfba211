//! Prometheus metrics.
#![allow(unused_variables)]

use qprop_api::control::Report;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Default)]
pub struct Metrics;

impl Metrics {
    pub fn published(&self, events: usize) {
        todo!()
    }
    /// A publish was refused with this HTTP status.
    pub fn refused(&self, status: u16) {
        todo!()
    }
    /// The body of `/metrics`.
    pub fn encode(&self, report: &Report, log_bytes: u64, buffer_size: u64) -> String {
        todo!()
    }
}
