//! Election by a Kubernetes Lease, for the operator's replicas and for the sidecars of one service.
//!
//! Every write compares and swaps. No two clocks are compared: a lease has expired when an observer, in touch with the
//! API server all the while, has seen no change for the lease's duration. So two candidates may both believe that they
//! lead, one of them frozen or cut off. The epoch tells which of them is the later.

mod elector;

use std::path::Path;
use std::pin::pin;
use std::time::{Duration, SystemTime};

use futures::StreamExt;
use k8s_openapi::api::coordination::v1::Lease;
use kube::api::{ObjectMeta, PostParams};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use self::elector::Elector;
pub use self::elector::holder;

/// The annotation that holds the holder's `host:port`.
pub const ADDRESS_ANNOTATION: &str = "qprop.dev/address";
/// The annotation that holds the latest epoch. It outlives a release.
pub const EPOCH_ANNOTATION: &str = "qprop.dev/epoch";

#[derive(Clone, Debug)]
pub struct Config {
    pub namespace: String,
    pub name: String,
    /// No two live processes share one. A lease that already names it is an earlier run's, and is taken at once.
    pub identity: String,
    /// Where the others reach this candidate while it leads.
    pub address: String,
    /// Whether to create a missing Lease. Otherwise the election waits for it.
    pub create: bool,
    pub timing: Timing,
}

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// How long a holder may be silent before another takes over.
    pub duration: Duration,
    /// Between two renewals.
    pub renewal: Duration,
    /// For one request to the API server.
    pub request: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self { duration: Duration::from_secs(7), renewal: Duration::from_secs(2), request: Duration::from_secs(3) }
    }
}

/// Where a candidate stands.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Standing {
    /// No holder is known.
    #[default]
    Vacant,
    /// Another epoch means another term: someone else may have led in between.
    Leading {
        epoch: u64,
        /// False once renewals have failed for so long that another may take over. Nobody is known to have done so,
        /// and nobody can if it is the API server that is down.
        confirmed: bool,
    },
    Following(Holder),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    pub identity: String,
    pub address: String,
    pub epoch: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the API server did not answer within {0:?}")]
    TimedOut(Duration),
    #[error("the Lease does not exist; the operator creates it")]
    Missing,
    #[error("{0}")]
    Credentials(String),
    #[error(transparent)]
    Kube(#[from] kube::Error),
}

/// A client of the pod's own cluster, from a folder with a service account's `token` and `ca.crt`.
///
/// The token is read again as it changes. Call this inside a tokio runtime.
pub fn client(credentials: &Path) -> Result<Client, Error> {
    use rustls::pki_types::{CertificateDer, pem::PemObject};

    let variable = |name: &str| {
        std::env::var(name).map_err(|_| Error::Credentials(format!("{name} is not set: a Lease works only in a pod")))
    };
    let (host, port) = (variable("KUBERNETES_SERVICE_HOST")?, variable("KUBERNETES_SERVICE_PORT")?);
    let url = if host.contains(':') { format!("https://[{host}]:{port}") } else { format!("https://{host}:{port}") };
    let url = url.parse().map_err(|error| Error::Credentials(format!("{url} is no API server's address: {error}")))?;

    let authority = credentials.join("ca.crt");
    let roots = CertificateDer::pem_file_iter(&authority)
        .and_then(|certificates| certificates.map(|certificate| Ok(certificate?.to_vec())).collect())
        .map_err(|error| Error::Credentials(format!("cannot read {}: {error}", authority.display())))?;

    let mut config = kube::Config::new(url);
    config.root_cert = Some(roots);
    config.auth_info.token_file = Some(credentials.join("token").to_string_lossy().into_owned());
    config.default_retry = false;
    Ok(Client::try_from(config)?)
}

/// A running candidacy. Dropping it resigns in the background.
pub struct Election {
    standing: watch::Receiver<Standing>,
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Election {
    /// Stands for election, in a task of the current runtime, until [`resign`](Self::resign).
    pub fn start(client: Client, config: Config) -> Self {
        let (report, standing) = watch::channel(Standing::Vacant);
        let (stop, stopped) = oneshot::channel();
        let api = Api::namespaced(client, &config.namespace);
        let campaign = Campaign { api, elector: Elector::new(config.clone()), config, began: Instant::now(), report };
        Self { standing, stop, task: tokio::spawn(campaign.run(stopped)) }
    }

    /// Wakes only when the standing changes.
    pub fn standing(&self) -> watch::Receiver<Standing> {
        self.standing.clone()
    }

    /// Leaves the election for good. A held lease is released, and another candidate takes it at once.
    pub async fn resign(self) {
        drop(self.stop);
        let _ = self.task.await;
    }
}

struct Campaign {
    api: Api<Lease>,
    config: Config,
    elector: Elector,
    began: Instant,
    report: watch::Sender<Standing>,
}

impl Campaign {
    async fn run(mut self, mut stopped: oneshot::Receiver<()>) {
        // A Role that names one Lease allows a watch only with this selector.
        let one = watcher::Config::default().fields(&format!("metadata.name={}", self.config.name)).timeout(120);
        let mut changes = pin!(watcher(self.api.clone(), one).default_backoff().applied_objects());
        let mut failing = false;
        loop {
            tokio::select! {
                biased;
                _ = &mut stopped => break,
                () = tokio::time::sleep_until(self.began + self.elector.next_round()) => {
                    self.publish();
                    let outcome = self.round().await;
                    let lease = &self.config.name;
                    match &outcome {
                        Err(error) if !failing => tracing::warn!(lease, "cannot reach the lease: {error}"),
                        Ok(()) if failing => tracing::info!(lease, "the lease can be reached again"),
                        _ => {}
                    }
                    failing = outcome.is_err();
                    if failing {
                        self.elector.failed(self.began.elapsed());
                    }
                }
                Some(Ok(lease)) = changes.next() => self.elector.hinted(lease, self.began.elapsed()),
            }
            self.publish();
        }
        self.report.send_replace(Standing::Vacant);
        if let Err(error) = self.release().await {
            tracing::warn!(lease = self.config.name, "cannot release the lease, which will expire instead: {error}");
        }
    }

    fn publish(&self) {
        let standing = self.elector.standing(self.began.elapsed());
        self.report.send_if_modified(|known| std::mem::replace(known, standing.clone()) != standing);
    }

    /// Reads the lease unless it is known, then takes or renews it if it may.
    async fn round(&mut self) -> Result<(), Error> {
        if self.elector.must_read() {
            let lease = self.read().await?;
            self.elector.read(lease, self.began.elapsed());
            self.publish();
        }
        let sent = self.began.elapsed();
        if let Some(claim) = self.elector.claim(sent, SystemTime::now()) {
            match self.swap(&claim).await? {
                Some(lease) => self.elector.claimed(lease, sent),
                None => self.elector.conflicted(self.began.elapsed()),
            }
        }
        Ok(())
    }

    async fn release(&self) -> Result<(), Error> {
        // A renewal that timed out may yet land between the read and the write.
        for _ in 0..3 {
            let Some(lease) = self.request(self.api.get_opt(&self.config.name)).await? else { break };
            let Some(vacant) = self.elector.release(lease) else { break };
            if self.swap(&vacant).await?.is_some() {
                break;
            }
        }
        Ok(())
    }

    async fn read(&self) -> Result<Lease, Error> {
        match self.request(self.api.get_opt(&self.config.name)).await? {
            Some(lease) => Ok(lease),
            None if self.config.create => {
                let metadata = ObjectMeta { name: Some(self.config.name.clone()), ..ObjectMeta::default() };
                match self.request(self.api.create(&PostParams::default(), &Lease { metadata, spec: None })).await {
                    Err(Error::Kube(kube::Error::Api(status))) if status.code == 409 => {
                        self.request(self.api.get(&self.config.name)).await
                    }
                    outcome => outcome,
                }
            }
            None => Err(Error::Missing),
        }
    }

    /// `None` if the lease has changed since it was read.
    async fn swap(&self, lease: &Lease) -> Result<Option<Lease>, Error> {
        match self.request(self.api.replace(&self.config.name, &PostParams::default(), lease)).await {
            Err(Error::Kube(kube::Error::Api(status))) if status.code == 409 => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    async fn request<T>(&self, request: impl Future<Output = kube::Result<T>>) -> Result<T, Error> {
        let limit = self.config.timing.request;
        Ok(tokio::time::timeout(limit, request).await.map_err(|_| Error::TimedOut(limit))??)
    }
}
