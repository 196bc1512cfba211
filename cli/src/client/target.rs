//! The flags that say which graph a command talks to.

use std::path::PathBuf;

use super::cluster::Cluster;
use super::{Connection, Failure};

#[derive(clap::Args)]
#[command(next_help_heading = "Where the graph runs")]
pub struct Target {
    /// The address of `qprop up`, a sidecar or an exposed Service [default: the kubeconfig's cluster]
    #[arg(long, env = "QPROP_URL", value_hint = clap::ValueHint::Url)]
    url: Option<String>,
    /// The bearer token of an exposed Service
    #[arg(long, env = "QPROP_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// The namespace of the services [default: that of the context]
    #[arg(short, long)]
    namespace: Option<String>,
    /// The kubeconfig context [default: the current one]
    #[arg(long)]
    context: Option<String>,
    /// The kubeconfig file [default: $KUBECONFIG or ~/.kube/config]
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
}

impl Target {
    pub async fn connect(self) -> Result<Connection, Failure> {
        let names_cluster = self.namespace.is_some() || self.context.is_some() || self.kubeconfig.is_some();
        // A flag that was typed says more than a variable that was left in the shell.
        let overruled = |url: &String| names_cluster && std::env::var("QPROP_URL").is_ok_and(|set| set == *url);
        match self.url.filter(|url| !url.is_empty() && !overruled(url)) {
            Some(_) if names_cluster => Err(Failure::Refused(
                "--url names a server, and -n, --context and --kubeconfig name a cluster: give one or the other".into(),
            )),
            Some(url) => Connection::to_url(&url, self.token.as_deref()),
            None => Ok(Connection::Cluster(Cluster::open(self.kubeconfig, self.context, self.namespace).await?.into())),
        }
    }
}
