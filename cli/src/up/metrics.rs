//! The metrics of all services as one page.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use futures::future::join_all;

use super::proxy::Upstream;
use super::view::View;

const SCRAPE: Duration = Duration::from_secs(2);
const PAGE_LIMIT: usize = 16 << 20;

/// Only one sidecar of each service is asked, the active one if there is one, since no label tells replicas apart.
pub async fn gather(view: &View) -> String {
    let sidecars = view.sidecars.values().filter_map(|sidecars| sidecars.first()).filter(|first| !first.is_frozen);
    let pages = join_all(sidecars.map(|sidecar| tokio::time::timeout(SCRAPE, scrape(sidecar.admin)))).await;
    merge(pages.iter().flatten().flatten().map(String::as_str))
}

async fn scrape(admin: SocketAddr) -> Option<String> {
    let request = Request::get("/metrics").body(Body::empty()).ok()?;
    let response = Arc::new(Upstream::new(admin)).send(request).await.ok().filter(|r| r.status().is_success())?;
    String::from_utf8(to_bytes(response.into_body(), PAGE_LIMIT).await.ok()?.into()).ok()
}

/// The format wants all samples of a family together, below one HELP and one TYPE.
fn merge<'a>(pages: impl Iterator<Item = &'a str>) -> String {
    let mut families: BTreeMap<&str, (Vec<&str>, Vec<&str>)> = BTreeMap::new();
    for page in pages {
        let mut family = "";
        for line in page.lines() {
            if let Some(comment) = line.strip_prefix("# HELP ").or_else(|| line.strip_prefix("# TYPE ")) {
                family = comment.split(' ').next().unwrap_or_default();
                let (comments, _) = families.entry(family).or_default();
                if !comments.contains(&line) {
                    comments.push(line);
                }
            } else if !line.is_empty() && !line.starts_with('#') {
                families.entry(family).or_default().1.push(line);
            }
        }
    }
    let lines = families.into_values().flat_map(|(comments, samples)| comments.into_iter().chain(samples));
    lines.flat_map(|line| [line, "\n"]).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_family_is_described_once_and_kept_together() {
        let page =
            |topic| format!("# HELP x X.\n# TYPE x gauge\nx{{{topic}}} 1\n# TYPE y histogram\ny_sum{{{topic}}} 2\n");
        let merged = super::merge([page("a"), page("b")].iter().map(String::as_str));
        assert_eq!(merged, "# HELP x X.\n# TYPE x gauge\nx{a} 1\nx{b} 1\n# TYPE y histogram\ny_sum{a} 2\ny_sum{b} 2\n");
    }
}
