//! Reaches the API server as an account other than the pod's own.

use std::path::Path;

use kube::Client;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::Error;

/// A client of the pod's own cluster, from a folder with a service account's `token` and `ca.crt`.
///
/// The token is read again as it changes. Call this inside a tokio runtime.
pub fn client(credentials: &Path) -> Result<Client, Error> {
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
