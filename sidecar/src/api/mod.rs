//! The HTTP API of the sidecar's own topic. `docs/http-api.md` describes it.

mod active;
mod body;
mod guard;
mod publish;
mod read;
mod refusal;

use std::sync::Arc;

use axum::Router;
use axum::extract::{FromRequestParts, Path};
use axum::routing::get;
use http::StatusCode;
use http::request::Parts;

use self::active::Forwarder;
use self::body::Budget;
pub use self::guard::loopback_guard;
pub(crate) use self::guard::{address_guard, behind_token, guarded, same_secret};
pub use self::refusal::{Refusal, json_fallbacks};
use crate::sidecar::Sidecar;

struct Api {
    sidecar: Arc<Sidecar>,
    forwarder: Forwarder,
    bodies: Budget,
}

pub(crate) fn router(sidecar: Arc<Sidecar>) -> Router {
    let api = Api { forwarder: Forwarder::new(sidecar.clone()), bodies: Budget::default(), sidecar };
    let router = Router::new()
        .route("/v1/topics/{name}", get(read::state).post(publish::publish))
        .route("/v1/topics/{name}/events", get(read::events))
        .route("/v1/topics/{name}/dead-letters", get(read::dead_letters))
        .route("/v1/graph", get(read::graph));
    json_fallbacks(router).with_state(Arc::new(api))
}

/// The API, for a request whose path names this sidecar's topic.
struct OwnTopic(Arc<Api>);

impl FromRequestParts<Arc<Api>> for OwnTopic {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self, Refusal> {
        let own = &*api.sidecar.topic;
        let name = Path::<String>::from_request_parts(parts, api).await.map(|name| name.0).unwrap_or_default();
        if name == own {
            return Ok(Self(api.clone()));
        }
        Err(Refusal::new(
            StatusCode::NOT_FOUND,
            format!("there is no topic {name} here: this sidecar serves only {own}"),
        ))
    }
}
