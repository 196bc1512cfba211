//! Keeps other sites' pages from reading the dashboard or changing its settings through a visitor's browser.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, Method, header};

/// Why the request is refused, if it is.
pub fn objection(method: &Method, headers: &HeaderMap, on_loopback: bool) -> Option<&'static str> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let host = text(header::HOST).unwrap_or_default();
    // A site can point its own name at 127.0.0.1, and would then count as the same origin.
    if on_loopback && !is_loopback(host) {
        return Some("this page is served only as localhost or 127.0.0.1");
    }
    if text(header::ORIGIN).is_some_and(|origin| origin.split_once("://").map(|(_, rest)| rest) != Some(host)) {
        return Some("requests from other sites are refused");
    }
    // A browser sends this type to another site only with that site's consent, which is never given.
    let is_json = text(header::CONTENT_TYPE).is_some_and(|kind| kind.starts_with("application/json"));
    (!method.is_safe() && !is_json).then_some("send the settings with Content-Type: application/json")
}

fn is_loopback(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host().trim_matches(['[', ']']);
    name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allowed(host: &str, origin: Option<&str>, kind: &str) -> bool {
        let headers = [(header::HOST, Some(host)), (header::ORIGIN, origin), (header::CONTENT_TYPE, Some(kind))];
        let headers = headers.into_iter().filter_map(|(name, value)| Some((name, value?.parse().unwrap()))).collect();
        objection(&Method::POST, &headers, true).is_none()
    }

    #[test]
    fn the_page_itself_and_scripts_may_post() {
        assert!(allowed("127.0.0.1:7780", Some("http://127.0.0.1:7780"), "application/json"));
        assert!(allowed("localhost:9000", Some("http://localhost:9000"), "application/json"));
        assert!(allowed("[::1]:7780", None, "application/json; charset=utf-8"));
    }

    #[test]
    fn other_sites_may_not() {
        assert!(!allowed("127.0.0.1:7780", Some("http://site.example"), "application/json"));
        assert!(!allowed("127.0.0.1:7780", Some("http://127.0.0.1:3000"), "application/json"));
        assert!(!allowed("127.0.0.1:7780", Some("null"), "application/json"));
        assert!(!allowed("site.example:7780", Some("http://site.example:7780"), "application/json"));
        assert!(!allowed("127.0.0.1:7780", None, "text/plain"));
    }
}
