//! One HTTP request from inside a pod, in the clear or with the certificate that the pod has.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

#[derive(clap::Args)]
pub struct Options {
    /// As `HOST:PORT`.
    address: String,
    /// The whole request, as it is sent.
    request: String,
    /// Speak TLS, and expect this name of the server.
    #[arg(long)]
    server: Option<String>,
    /// The folder with `ca.crt`, `tls.crt` and `tls.key`.
    #[arg(long, default_value = "/tls")]
    tls: PathBuf,
    /// Show no certificate.
    #[arg(long)]
    anonymous: bool,
}

/// A refusal by the server is an answer too, so it is printed and is no failure.
pub async fn run(options: Options) -> Result<()> {
    let connector = options.server.is_some().then(|| connector(&options)).transpose()?;
    let answer = async {
        let stream = TcpStream::connect(&options.address).await?;
        match options.server.zip(connector) {
            Some((name, connector)) => {
                exchange(connector.connect(name.try_into()?, stream).await?, &options.request).await
            }
            None => exchange(stream, &options.request).await,
        }
    };
    let answer = tokio::time::timeout(Duration::from_secs(30), answer).await?;
    println!("{}", answer.unwrap_or_else(|error| format!("no answer: {error:#}")));
    Ok(())
}

fn connector(options: &Options) -> Result<TlsConnector> {
    let certificates = |file| CertificateDer::pem_file_iter(options.tls.join(file))?.collect::<Result<Vec<_>, _>>();
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates("ca.crt")?);
    #[allow(deprecated, reason = "it is the provider that the sidecar has")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    let config = if options.anonymous {
        builder.with_no_client_auth()
    } else {
        let key = PrivateKeyDer::from_pem_file(options.tls.join("tls.key"))?;
        builder.with_client_auth_cert(certificates("tls.crt")?, key)?
    };
    Ok(Arc::new(config).into())
}

/// Reads until the server closes, or has switched protocols.
async fn exchange(mut stream: impl AsyncRead + AsyncWrite + Unpin, request: &str) -> Result<String> {
    stream.write_all(request.as_bytes()).await?;
    let mut answer = Vec::new();
    while !answer.starts_with(b"HTTP/1.1 101") {
        match stream.read_buf(&mut answer).await {
            Err(error) if answer.is_empty() => return Err(error.into()),
            Ok(0) | Err(_) => break,
            Ok(_) => {}
        }
    }
    Ok(String::from_utf8_lossy(&answer).into_owned())
}
