//! The value of the topic `config`, and the way to publish one.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::api::{client, refusal, topic_url};

const MAX_TEXT: usize = 60;
const MAX_TOLERANCE: u8 = 100;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Config {
    pub title: String,
    pub units: Units,
    /// The percentage by which a vehicle may pass the limit before that is a violation.
    pub tolerance: u8,
    /// The only route to show. Empty: all.
    pub route: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Units {
    #[serde(rename = "km/h")]
    Metric,
    #[serde(rename = "mph")]
    Imperial,
}

impl Default for Config {
    fn default() -> Self {
        Self { title: "Fleet".into(), units: Units::Metric, tolerance: 5, route: String::new() }
    }
}

impl Config {
    pub fn parse(json: &[u8]) -> Result<Self> {
        let config: Self = serde_json::from_slice(json)?;
        ensure!(config.title.chars().count() <= MAX_TEXT, "the title is over {MAX_TEXT} characters");
        ensure!(config.route.chars().count() <= MAX_TEXT, "the route is over {MAX_TEXT} characters");
        ensure!(config.tolerance <= MAX_TOLERANCE, "the tolerance is over {MAX_TOLERANCE} %");
        Ok(config)
    }

    pub fn shows(&self, route: &str) -> bool {
        self.route.is_empty() || self.route == route
    }

    pub fn is_violation(&self, speed: f64, limit: f64) -> bool {
        speed * 100.0 > limit * (100.0 + f64::from(self.tolerance))
    }
}

/// The dashboard's sidecar serves only the topic `dashboard`. `qprop up` serves every topic on one address, and in a
/// cluster `expose` gives `config` a Service and a token.
#[derive(clap::Args)]
pub struct Source {
    /// An HTTP API that serves the topic `config`
    #[arg(long, env = "QPROP_UP_URL", default_value = "http://config-topic")]
    config_url: String,
    /// Its bearer token, sent if the file exists
    #[arg(long, default_value = "/run/config-token/token")]
    config_token_file: PathBuf,
}

impl Source {
    pub async fn publish(&self, config: &Config) -> Result<()> {
        let url = topic_url(&self.config_url, "config")?;
        let mut request = client(Duration::from_secs(10))?.post(&url).json(config);
        // Read each time, since the Secret can appear or change while the pod runs.
        if let Ok(token) = tokio::fs::read_to_string(&self.config_token_file).await {
            request = request.bearer_auth(token.trim());
        }
        let response = request.send().await.with_context(|| format!("no answer from {url}"))?;
        if !response.status().is_success() {
            bail!("{url} answered {}", refusal(response).await);
        }
        Ok(())
    }
}
