//! Who may use a port.
//!
//! A port without a token is open to every web page in a browser on the same machine. A page of another site gives
//! itself away by its `Origin`, or, if its name was made to resolve to this machine, by its `Host`.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn, from_fn_with_state};
use axum::response::Response;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use ring::digest::{SHA256, digest};

use super::Refusal;

/// How long a token that has been replaced may still be taken.
const TOKEN_CACHE: Duration = Duration::from_millis(500);

/// Middleware for a port on loopback. The `Host` may have any port, since a port-forward changes it.
pub async fn loopback_guard(request: Request, next: Next) -> Result<Response, Refusal> {
    check(request.headers(), is_loopback)?;
    Ok(next.run(request).await)
}

/// Middleware for a port that is also reached by the machine's other addresses, but never by a name.
pub(crate) async fn address_guard(request: Request, next: Next) -> Result<Response, Refusal> {
    check(request.headers(), |host| is_loopback(host) || ip(host).is_some())?;
    Ok(next.run(request).await)
}

pub(crate) fn guarded(router: Router, address: SocketAddr) -> Router {
    if address.ip().is_loopback() {
        return router.layer(from_fn(loopback_guard));
    }
    router.layer(from_fn(async |request: Request, next: Next| match check(request.headers(), |_| true) {
        Ok(()) => Ok(next.run(request).await),
        Err(refusal) => Err(refusal),
    }))
}

fn check(headers: &HeaderMap, is_own: fn(&str) -> bool) -> Result<(), Refusal> {
    let foreign = |name: &str, value: &HeaderValue| {
        let value = String::from_utf8_lossy(value.as_bytes());
        Refusal::new(StatusCode::FORBIDDEN, format!("the {name} {value} is foreign to this port: use it as localhost"))
    };
    let host = headers.get(header::HOST).map(|value| {
        value.to_str().ok().map(host_and_port).filter(|(host, _)| is_own(host)).ok_or_else(|| foreign("Host", value))
    });
    let host = host.transpose()?;
    let Some(value) = headers.get(header::ORIGIN) else { return Ok(()) };
    let origin = value.to_str().ok().and_then(|origin| origin.strip_prefix("http://")).map(host_and_port);
    match origin.zip(host) {
        Some((origin, host)) if origin == host => Ok(()),
        Some((origin, host)) if origin.1 == host.1 && is_loopback(origin.0) && is_loopback(host.0) => Ok(()),
        _ => Err(foreign("Origin", value)),
    }
}

fn host_and_port(authority: &str) -> (&str, &str) {
    authority.rsplit_once(':').filter(|(_, port)| port.bytes().all(|c| c.is_ascii_digit())).unwrap_or((authority, "80"))
}

fn ip(host: &str) -> Option<IpAddr> {
    host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host).parse().ok()
}

fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || ip(host).is_some_and(|ip| ip.is_loopback())
}

/// Takes the same time wherever the two differ.
pub(crate) fn same_secret(secret: &[u8], given: &[u8]) -> bool {
    let (secret, given) = (digest(&SHA256, secret), digest(&SHA256, given));
    secret.as_ref().iter().zip(given.as_ref()).fold(0, |difference, (a, b)| difference | (a ^ b)) == 0
}

struct Token {
    path: PathBuf,
    /// Empty while the file is missing.
    cached: Mutex<(Instant, Vec<u8>)>,
}

impl Token {
    fn admits(&self, given: &[u8]) -> bool {
        let matches = |token: &[u8]| !token.is_empty() && same_secret(token, given);
        let mut cached = self.cached.lock().expect("no holder panics");
        if cached.0.elapsed() < TOKEN_CACHE && matches(&cached.1) {
            return true;
        }
        *cached = (Instant::now(), std::fs::read(&self.path).unwrap_or_default().trim_ascii().into());
        matches(&cached.1)
    }
}

pub(crate) fn behind_token(router: Router, token_file: &Path) -> Router {
    let token = Token { path: token_file.into(), cached: Mutex::new((Instant::now(), Vec::new())) };
    router.layer(from_fn_with_state(Arc::new(token), token_guard))
}

async fn token_guard(State(token): State<Arc<Token>>, request: Request, next: Next) -> Result<Response, Refusal> {
    let given = request.headers().get(header::AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked(7));
    let cause = match given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer ")) {
        Some((_, given)) if token.admits(given.trim_ascii()) => return Ok(next.run(request).await),
        Some(_) => "the bearer token is wrong",
        None => "the bearer token is missing",
    };
    let message = format!("{cause}: send `Authorization: Bearer TOKEN`, with the token from the service's Secret");
    Err(Refusal::new(StatusCode::UNAUTHORIZED, message)
        .with_header(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(host: &str, origin: Option<&str>) -> bool {
        let mut headers = HeaderMap::from_iter([(header::HOST, host.parse().unwrap())]);
        headers.extend(origin.map(|origin| (header::ORIGIN, origin.parse().unwrap())));
        check(&headers, is_loopback).is_ok()
    }

    #[test]
    fn a_host_must_be_this_machine_on_any_port() {
        for host in ["localhost", "LOCALHOST:1", "127.0.0.1:54321", "[::1]:7700", "[::1]"] {
            assert!(passes(host, None), "{host}");
        }
        for host in ["example.com", "localhost.example.com:7700", "127.0.0.1.example.com", "10.0.0.1:7700", ""] {
            assert!(!passes(host, None), "{host}");
        }
    }

    #[test]
    fn an_origin_must_be_the_port_itself() {
        for origin in ["http://localhost:7700", "http://127.0.0.1:7700"] {
            assert!(passes("127.0.0.1:7700", Some(origin)), "{origin}");
        }
        for origin in ["null", "http://example.com:7700", "http://localhost:3000", "http://localhost"] {
            assert!(!passes("127.0.0.1:7700", Some(origin)), "{origin}");
        }
    }
}
