//! Mutual TLS on the peer port.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use qprop_api::control::{OPERATOR_IDENTITY, identity};
use rustls::client::{Resumption, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

/// How often the files are read at most. That happens on a handshake, so an idle sidecar does no work for it.
const REREAD: Duration = Duration::from_millis(500);

pub struct Tls {
    dir: PathBuf,
    namespace: Arc<str>,
    loaded: Mutex<Loaded>,
}

struct Loaded {
    at: Instant,
    files: [Vec<u8>; 3],
    configs: Configs,
}

#[derive(Clone)]
struct Configs {
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
}

impl Tls {
    pub fn open(dir: &Path, namespace: &str) -> anyhow::Result<Self> {
        let files = read(dir)?;
        let configs = configs(&files).with_context(|| format!("cannot use the certificates in {}", dir.display()))?;
        let loaded = Mutex::new(Loaded { at: Instant::now(), files, configs });
        Ok(Self { dir: dir.into(), namespace: namespace.into(), loaded })
    }

    /// Files that are missing or unusable, as in the middle of a renewal, leave the last good ones in force.
    fn current(&self) -> Configs {
        let mut loaded = self.loaded.lock().expect("no holder panics");
        if loaded.at.elapsed() >= REREAD {
            loaded.at = Instant::now();
            if let Some(files) = read(&self.dir).ok().filter(|files| *files != loaded.files) {
                match configs(&files) {
                    Ok(configs) => {
                        tracing::info!("using the renewed certificates in {}", self.dir.display());
                        loaded.configs = configs;
                    }
                    Err(error) => tracing::warn!("ignoring the new certificates in {}: {error:#}", self.dir.display()),
                }
                loaded.files = files;
            }
        }
        loaded.configs.clone()
    }

    /// Succeeds only if the far end is a sidecar of `topic`.
    pub async fn connect(&self, topic: &str, stream: TcpStream) -> io::Result<client::TlsStream<TcpStream>> {
        let name = ServerName::try_from(identity(topic, &self.namespace)).map_err(io::Error::other)?;
        TlsConnector::from(self.current().client).connect(name, stream).await
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<(server::TlsStream<TcpStream>, Caller)> {
        let stream = TlsAcceptor::from(self.current().server).accept(stream).await?;
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).cloned();
        let certificate = certificate.ok_or_else(|| io::Error::other("the caller has no certificate"))?;
        Ok((stream, Caller::Certified { certificate: Arc::new(certificate), namespace: self.namespace.clone() }))
    }
}

/// Who is at the far end of a connection to the peer port.
#[derive(Clone)]
pub enum Caller {
    /// Without TLS, whoever reaches the port is trusted.
    Trusted,
    Certified {
        certificate: Arc<CertificateDer<'static>>,
        namespace: Arc<str>,
    },
}

impl Caller {
    pub fn is_operator(&self) -> bool {
        self.has_name(|_| OPERATOR_IDENTITY.into())
    }

    pub fn is_service(&self, topic: &str) -> bool {
        self.has_name(|namespace| identity(topic, namespace))
    }

    fn has_name(&self, name: impl Fn(&str) -> String) -> bool {
        let Self::Certified { certificate, namespace } = self else { return true };
        match (ParsedCertificate::try_from(&**certificate), ServerName::try_from(name(namespace))) {
            (Ok(certificate), Ok(name)) => verify_server_name(&certificate, &name).is_ok(),
            _ => false,
        }
    }
}

fn read(dir: &Path) -> anyhow::Result<[Vec<u8>; 3]> {
    let read = |name| std::fs::read(dir.join(name)).with_context(|| format!("cannot read {}/{name}", dir.display()));
    Ok([read("ca.crt")?, read("tls.crt")?, read("tls.key")?])
}

fn configs([authorities, chain, key]: &[Vec<u8>; 3]) -> anyhow::Result<Configs> {
    let mut roots = RootCertStore::empty();
    for authority in certificates(authorities).context("ca.crt")? {
        roots.add(authority).context("ca.crt")?;
    }
    let roots = Arc::new(roots);
    let chain = certificates(chain).context("tls.crt")?;
    let key = PrivateKeyDer::from_pem_slice(key).context("tls.key")?;

    let provider = CryptoProvider::get_default().context("no TLS provider is installed")?;
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?;
    let mut server = ServerConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain.clone(), key.clone_key())
        .context("tls.key does not go with tls.crt")?;
    let mut client = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_client_auth_cert(chain, key)?;
    // A resumed session would outlive the certificate that began it.
    server.send_tls13_tickets = 0;
    client.resumption = Resumption::disabled();
    Ok(Configs { server: server.into(), client: client.into() })
}

fn certificates(pem: &[u8]) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>()?;
    ensure!(!certificates.is_empty(), "it holds no PEM certificate");
    Ok(certificates)
}
