//! Passes a request about a topic to one of its sidecars. Bodies stream both ways.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use http::{HeaderValue, Method, StatusCode, Uri, Version, header};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use qprop_api::manifest::did_you_mean;
use qprop_sidecar::api::Refusal;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};

use super::view::Views;

/// How long a request waits for a sidecar that is starting.
const STARTING: Duration = Duration::from_secs(2);
/// How long a read goes unanswered before its sidecar is checked on.
const SUSPICION: Duration = Duration::from_secs(3);
const IDLE_CONNECTIONS: usize = 512;

/// One port of a sidecar, with the connections to it that are free.
pub struct Upstream {
    address: SocketAddr,
    host: HeaderValue,
    idle: Mutex<Vec<SendRequest<Body>>>,
}

pub enum Failure {
    Unsent(Box<Request>),
    Broken(hyper::Error),
}

impl Upstream {
    pub fn new(address: SocketAddr) -> Self {
        let host = address.to_string().try_into().expect("an address is ASCII");
        Self { address, host, idle: Mutex::default() }
    }

    pub async fn send(self: &Arc<Self>, mut request: Request) -> Result<Response, Failure> {
        request.headers_mut().insert(header::HOST, self.host.clone());
        loop {
            let kept = self.idle().pop();
            let is_new = kept.is_none();
            let mut sender = match kept {
                Some(sender) => sender,
                None => match self.connect().await {
                    Some(sender) => sender,
                    None => return Err(Failure::Unsent(request.into())),
                },
            };
            match sender.try_send_request(request).await {
                Ok(response) => {
                    self.keep(sender);
                    return Ok(response.map(Body::new));
                }
                Err(mut error) => match error.take_message() {
                    Some(unsent) if is_new => return Err(Failure::Unsent(unsent.into())),
                    Some(unsent) => request = unsent,
                    None => return Err(Failure::Broken(error.into_error())),
                },
            }
        }
    }

    async fn connect(&self) -> Option<SendRequest<Body>> {
        let stream = TcpStream::connect(self.address).await.ok()?;
        stream.set_nodelay(true).ok()?;
        let (sender, connection) = handshake(TokioIo::new(stream)).await.ok()?;
        tokio::spawn(connection);
        Some(sender)
    }

    /// A connection is free once the response on it has ended.
    fn keep(self: &Arc<Self>, mut sender: SendRequest<Body>) {
        let this = self.clone();
        tokio::spawn(async move {
            if sender.ready().await.is_ok() && this.idle().len() < IDLE_CONNECTIONS {
                this.idle().push(sender);
            }
        });
    }

    fn idle(&self) -> MutexGuard<'_, Vec<SendRequest<Body>>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub async fn forward(views: &Views, topic: &str, request: Request) -> Result<Response, Refusal> {
    let (mut head, body) = request.into_parts();
    // The guard has passed the Origin, which a sidecar on another port would take for a foreign one.
    for name in [header::ORIGIN, header::CONNECTION, header::EXPECT, header::UPGRADE, header::TE] {
        head.headers.remove(name);
    }
    head.version = Version::HTTP_11;
    head.extensions.clear();
    if let (Some(_), Some(path)) = (head.uri.authority(), head.uri.path_and_query()) {
        head.uri = Uri::from(path.clone());
    }
    let mut response = if head.method == Method::GET {
        // A read is safe to repeat, so it goes on to another sidecar when one dies or freezes under it.
        let read = || deliver(views, topic, Request::from_parts(head.clone(), Body::empty()), true);
        match read().await {
            Err(Undelivered::Interrupted(_)) => read().await,
            outcome => outcome,
        }
    } else {
        deliver(views, topic, Request::from_parts(head, body), false).await
    };
    if let Ok(response) = &mut response {
        response.headers_mut().remove(header::TRANSFER_ENCODING);
    }
    response.map_err(|undelivered| match undelivered {
        Undelivered::Refused(refusal) | Undelivered::Interrupted(refusal) => refusal,
    })
}

enum Undelivered {
    Refused(Refusal),
    Interrupted(Refusal),
}

async fn deliver(views: &Views, topic: &str, mut request: Request, is_read: bool) -> Result<Response, Undelivered> {
    let unavailable =
        |cause: &str| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, format!("`{topic}` is not available: {cause}"));
    let began = Instant::now();
    loop {
        let view = views.latest().await;
        let Some(sidecars) = view.sidecars.get(topic) else {
            let hint = did_you_mean(topic, view.sidecars.keys().map(String::as_str)).unwrap_or_default();
            return Err(Undelivered::Refused(Refusal::new(
                StatusCode::NOT_FOUND,
                format!("no such topic `{topic}`{hint}"),
            )));
        };
        for sidecar in sidecars {
            let outcome = tokio::select! {
                biased;
                outcome = sidecar.api.send(request) => outcome,
                () = frozen(views, topic, &sidecar.api), if is_read => {
                    return Err(Undelivered::Interrupted(unavailable("its sidecar runs and does not answer")));
                }
            };
            match outcome {
                Ok(response) => return Ok(response),
                Err(Failure::Unsent(unsent)) => request = *unsent,
                Err(Failure::Broken(error)) if is_read => {
                    return Err(Undelivered::Interrupted(unavailable(&format!("its sidecar went away: {error}"))));
                }
                Err(Failure::Broken(error)) => {
                    let message = format!(
                        "the request to the sidecar of `{topic}` broke off ({error}), so it may or may not have taken \
                         effect; with an Idempotency-Key it is safe to repeat"
                    );
                    return Err(Undelivered::Interrupted(Refusal::new(StatusCode::BAD_GATEWAY, message)));
                }
            }
        }
        if sidecars.is_empty() || began.elapsed() > STARTING {
            let view = views.fresh().await;
            let service = view.graph.services.iter().find(|service| service.name == topic && !service.ready);
            return Err(Undelivered::Refused(unavailable(
                service.map_or("it is starting", |service| &service.message),
            )));
        }
        sleep(Duration::from_millis(20)).await;
    }
}

/// Returns when the sidecar has ignored two looks in a row. One may be missed on a busy machine.
async fn frozen(views: &Views, topic: &str, api: &Arc<Upstream>) {
    let mut missed = 0;
    while missed < 2 {
        sleep(SUSPICION).await;
        let view = views.fresh().await;
        let mut sidecars = view.sidecars.get(topic).into_iter().flatten();
        missed = if sidecars.any(|s| Arc::ptr_eq(&s.api, api) && s.is_frozen) { missed + 1 } else { 0 };
    }
}
