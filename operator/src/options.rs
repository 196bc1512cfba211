//! The command line of `qprop operator`, which the chart fills in.

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The operator's own namespace, which holds its lease and its certificate authority
    #[arg(long, env = "POD_NAMESPACE")]
    pub namespace: String,
    /// This replica's name in the election of a leader
    #[arg(long, env = "POD_NAME")]
    pub identity: String,
    /// The image of the sidecars
    #[arg(long)]
    pub sidecar_image: String,
}
