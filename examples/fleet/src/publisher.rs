//! Publishes positions to `data`, each exactly once.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use axum::body::Bytes;
use reqwest::{Client, RequestBuilder, Response, StatusCode, header};

use crate::api::{client, refusal, topic_url};
use crate::position::{Position, Row};

/// The most positions to send in one request.
pub const BATCH: usize = 500;

const PAUSE: Duration = Duration::from_millis(250);

pub struct Publisher {
    client: Client,
    url: String,
    token: Option<String>,
    feed: String,
    published: u64,
}

impl Publisher {
    /// `purpose` begins the name of the feed.
    pub fn new(api: &str, token: Option<String>, purpose: &str) -> Result<Self> {
        let feed = format!("{purpose}-{:012x}", fastrand::u64(..1 << 48));
        Ok(Self { client: client(Duration::from_secs(30))?, url: topic_url(api, "data")?, token, feed, published: 0 })
    }

    pub fn published(&self) -> u64 {
        self.published
    }

    /// Numbers and publishes `positions`, all or none. It waits as long as the source asks it to, and for `patience`
    /// while there is no answer at all. `waiting` hears each new reason.
    pub async fn publish(
        &mut self,
        positions: &mut [Position],
        patience: Duration,
        waiting: impl Fn(&str),
    ) -> Result<()> {
        let mut lines = Vec::new();
        for (position, number) in positions.iter_mut().zip(self.published + 1..) {
            position.row = Some(Row { feed: self.feed.clone(), number });
            serde_json::to_writer(&mut lines, position)?;
            lines.push(b'\n');
        }
        let lines = Bytes::from(lines);
        let mut answered = Instant::now();
        let mut last_reason = String::new();
        loop {
            let (reason, pause) = match self.request(lines.clone()).send().await {
                Ok(response) if response.status().is_success() => break,
                Ok(response) if is_busy(response.status()) => {
                    let pause = retry_after(&response).unwrap_or(PAUSE).max(PAUSE);
                    answered = Instant::now() + pause;
                    (refusal(response).await, pause)
                }
                Ok(response) => bail!("{} answered {}", self.url, refusal(response).await),
                Err(error) if error.is_builder() => return Err(error).context("cannot make the request"),
                Err(error) => {
                    let reason = format!("no answer from {}: {}", self.url, anyhow::Error::new(error).root_cause());
                    if answered.elapsed() >= patience {
                        bail!("{reason}; is `qprop up` running, and is --url its address?");
                    }
                    (reason, PAUSE)
                }
            };
            if reason != last_reason {
                waiting(&reason);
                last_reason = reason;
            }
            tokio::time::sleep(pause).await;
        }
        self.published += positions.len() as u64;
        Ok(())
    }

    /// The key is the same on every attempt, so a lost answer publishes nothing twice.
    fn request(&self, lines: Bytes) -> RequestBuilder {
        let request = self
            .client
            .post(&self.url)
            .header(header::CONTENT_TYPE, "application/x-ndjson")
            .header("Idempotency-Key", format!("{}-{}", self.feed, self.published))
            .body(lines);
        match &self.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }
}

fn is_busy(status: StatusCode) -> bool {
    matches!(status.as_u16(), 429 | 502 | 503 | 504)
}

fn retry_after(response: &Response) -> Option<Duration> {
    let seconds: u16 = response.headers().get(header::RETRY_AFTER)?.to_str().ok()?.parse().ok()?;
    Some(Duration::from_secs(seconds.into()))
}
