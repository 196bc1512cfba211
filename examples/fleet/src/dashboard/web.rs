//! The page and its JSON API.

use std::sync::{Arc, Mutex, MutexGuard};

use axum::body::Bytes;
use axum::extract::{Query, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::json;

use super::board::Board;
use super::config::{Config, Source};
use super::guard;

const CONTENT_POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";

struct Site {
    board: Arc<Mutex<Board>>,
    config: Source,
}

impl Site {
    fn board(&self) -> MutexGuard<'_, Board> {
        self.board.lock().expect("no update panics")
    }
}

type Shared = State<Arc<Site>>;

pub fn router(board: Arc<Mutex<Board>>, config: Source, on_loopback: bool) -> Router {
    Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("../../web/index.html")))
        .route("/style.css", file("text/css; charset=utf-8", include_str!("../../web/style.css")))
        .route("/page.js", file("text/javascript", include_str!("../../web/page.js")))
        .route("/map.js", file("text/javascript", include_str!("../../web/map.js")))
        .route("/api/state", get(async |site: Shared| Json(site.board().view()).into_response()))
        .route("/api/checks", get(async |site: Shared| Json(&site.board().checks).into_response()))
        .route("/api/tracks", get(tracks))
        .route("/api/config", post(configure))
        .layer(middleware::from_fn_with_state(on_loopback, protect))
        .with_state(Arc::new(Site { board, config }))
}

fn file(kind: &'static str, content: &'static str) -> MethodRouter<Arc<Site>> {
    get(async move || ([(header::CONTENT_TYPE, kind)], content))
}

#[derive(Deserialize)]
struct Known {
    #[serde(default)]
    from: usize,
}

async fn tracks(site: Shared, Query(Known { from }): Query<Known>) -> Response {
    Json(site.board().tracks.get(from..).unwrap_or_default()).into_response()
}

/// Only publishes. The page changes when the new value comes back through the graph.
async fn configure(site: Shared, body: Bytes) -> Response {
    let config = match Config::parse(&body) {
        Ok(config) => config,
        Err(error) => return refuse(StatusCode::BAD_REQUEST, &format!("{error:#}")),
    };
    match site.config.publish(&config).await {
        Ok(()) => Json(config).into_response(),
        Err(error) => refuse(StatusCode::BAD_GATEWAY, &format!("{error:#}")),
    }
}

async fn protect(State(on_loopback): State<bool>, request: Request, next: Next) -> Response {
    if let Some(why) = guard::objection(request.method(), request.headers(), on_loopback) {
        return refuse(StatusCode::FORBIDDEN, why);
    }
    let mut response = next.run(request).await;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(CONTENT_POLICY));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

fn refuse(status: StatusCode, why: &str) -> Response {
    (status, Json(json!({"error": why}))).into_response()
}
