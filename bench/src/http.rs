//! One kept-alive HTTP connection, with less overhead than a pooling client.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{HOST, HeaderValue};
use hyper::http::request::Builder;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

pub struct Connection {
    address: SocketAddr,
    host: HeaderValue,
    sender: Option<SendRequest<Full<Bytes>>>,
}

impl Connection {
    /// Connects on first use, and again after a failure.
    pub fn new(address: SocketAddr) -> Self {
        Self { address, host: address.to_string().try_into().expect("an address is a host"), sender: None }
    }

    pub async fn send(&mut self, request: Builder, body: Bytes) -> Result<(StatusCode, Bytes)> {
        let mut sender = match self.sender.take() {
            Some(sender) if !sender.is_closed() => sender,
            _ => self.connect().await.with_context(|| format!("cannot connect to {}", self.address))?,
        };
        sender.ready().await?;
        let response: Response<_> = sender.send_request(request.header(HOST, &self.host).body(body.into())?).await?;
        let (status, body) = (response.status(), response.into_body().collect().await?.to_bytes());
        self.sender = Some(sender);
        Ok((status, body))
    }

    async fn connect(&self) -> Result<SendRequest<Full<Bytes>>> {
        let stream = TcpStream::connect(self.address).await?;
        stream.set_nodelay(true)?;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(sender)
    }
}
