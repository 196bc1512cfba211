//! The `ReactiveService` type, its validation, and the plan that turns declared subscriptions into wired ones.

pub mod client;
pub mod control;
pub mod encoding;
pub mod graph;
pub mod lease;
pub mod manifest;
pub mod plan;
pub mod reason;
pub mod resource;
pub mod scalar;
pub mod validate;
pub mod wall;

mod edges;
