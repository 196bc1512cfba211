//! A pool of connections to one port of a sidecar. It hands back a request that was never sent, for another to take.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use http::{HeaderValue, header};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

const IDLE_CONNECTIONS: usize = 512;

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
