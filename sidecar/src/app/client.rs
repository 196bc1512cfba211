//! Reaches the app on loopback, and tells a failure of the app from one that the app never saw.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::connection::{Broken, Connection};
use super::{Outcome, Request};

/// Longer than the second after which the kernel asks again, when the app's queue of connections was full.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Client {
    port: u16,
    /// The `Host` header and the end of the head.
    host: String,
    /// Whether the app was last found on `::1`.
    ipv6: AtomicBool,
    used: AtomicBool,
}

impl Client {
    pub fn new(port: u16) -> Self {
        Self { port, host: format!("Host: localhost:{port}\r\n\r\n"), ipv6: false.into(), used: false.into() }
    }

    /// Whether no request has begun since this was last asked.
    pub fn is_quiet(&self) -> bool {
        !self.used.swap(false, Relaxed)
    }

    /// The connection is not kept, since it would block a server that serves one at a time.
    pub async fn probe(&self) -> Result<(), String> {
        self.connect(Instant::now() + PROBE_TIMEOUT).await.map(drop)
    }

    /// Also returns the connection, if it can be used again.
    pub async fn send(&self, kept: Option<Connection>, request: &Request) -> (Outcome, Option<Connection>) {
        self.used.store(true, Relaxed);
        let deadline = Instant::now() + request.timeout;
        let mut kept = kept.filter(Connection::is_idle);
        loop {
            let reused = kept.is_some();
            let mut connection = match kept.take() {
                Some(connection) => connection,
                None => match Box::pin(self.connect(deadline)).await {
                    Ok(stream) => Connection::new(stream),
                    Err(cause) => return (Outcome::Unreachable(cause), None),
                },
            };
            let cause = match timeout_at(deadline, connection.exchange(request, self.host.as_bytes())).await {
                Ok(Ok((answer, reusable))) => return (Outcome::Answered(answer), reusable.then_some(connection)),
                Err(_) => format!("has not answered within {}", humantime::format_duration(request.timeout)),
                // The app may have closed an idle connection just as the request went out.
                Ok(Err(Broken::Closed | Broken::Reset)) if reused => continue,
                Ok(Err(broken @ (Broken::Closed | Broken::Reset))) => {
                    // A reset means that the request was not read. If nobody listens now, it only waited in the queue
                    // of an app that was ending.
                    if matches!(broken, Broken::Reset)
                        && let Err(cause) = Box::pin(self.probe()).await
                    {
                        return (Outcome::Unreachable(cause), None);
                    }
                    "has closed the connection without an answer".into()
                }
                Ok(Err(Broken::Cut)) => "has closed the connection in the middle of its answer".into(),
                Ok(Err(Broken::Invalid(why))) => format!("has answered with something other than HTTP/1 ({why})"),
            };
            return (Outcome::Failed(cause), None);
        }
    }

    async fn connect(&self, deadline: Instant) -> Result<TcpStream, String> {
        let port = self.port;
        let either = async {
            let ipv6 = self.ipv6.load(Relaxed);
            match self.connect_to(ipv6).await {
                // A host without IPv6 has errors of its own, which say nothing about the app.
                Err(first) => self.connect_to(!ipv6).await.map_err(|second| if ipv6 { second } else { first }),
                connected => connected,
            }
        };
        match timeout_at(deadline, either).await {
            Ok(Ok(stream)) => Ok(stream),
            Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => {
                Err(format!("has refused connections on port {port}"))
            }
            Ok(Err(error)) => Err(format!("has been out of reach on port {port} ({error})")),
            Err(_) => Err(format!("has not accepted connections on port {port}")),
        }
    }

    async fn connect_to(&self, ipv6: bool) -> io::Result<TcpStream> {
        let address: IpAddr = if ipv6 { Ipv6Addr::LOCALHOST.into() } else { Ipv4Addr::LOCALHOST.into() };
        let stream = TcpStream::connect((address, self.port)).await?;
        // With no listener, a socket that is given the app's own port connects to itself, and keeps the app from it.
        if stream.local_addr()?.port() == self.port {
            stream.set_zero_linger()?;
            return Err(ErrorKind::ConnectionRefused.into());
        }
        stream.set_nodelay(true)?;
        self.ipv6.store(ipv6, Relaxed);
        Ok(stream)
    }
}
