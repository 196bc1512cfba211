//! Mutual TLS on the peer port.

use std::sync::Arc;

use qprop_api::control::{ASSIGNMENT_PATH, Assignment, OPERATOR_IDENTITY, REPORT_PATH, identity};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, RootCertStore};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::harness::{App, Replica, ask, derived, eventually, source};

const NAMESPACE: &str = "fleet";

struct Authority(CertifiedIssuer<'static, KeyPair>);

struct Credentials {
    certificate: rcgen::Certificate,
    key: KeyPair,
}

impl Authority {
    fn new() -> Self {
        #[allow(deprecated, reason = "the provider that the binary installs")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue_until(&self, name: &str, year: i32) -> Credentials {
        let (mut params, key) = (CertificateParams::new([name.into()]).unwrap(), KeyPair::generate().unwrap());
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        Credentials { certificate: params.signed_by(&key, &self.0).unwrap(), key }
    }

    fn issue(&self, name: &str) -> Credentials {
        self.issue_until(name, 4000)
    }

    fn service(&self, topic: &str) -> Credentials {
        self.issue(&identity(topic, NAMESPACE))
    }

    fn install(&self, replica: &Replica, credentials: &Credentials) {
        std::fs::write(replica.file("ca.crt"), self.0.pem()).unwrap();
        std::fs::write(replica.file("tls.crt"), credentials.certificate.pem()).unwrap();
        std::fs::write(replica.file("tls.key"), credentials.key.serialize_pem()).unwrap();
    }

    async fn start(&self, mut replica: Replica, credentials: Credentials) -> Replica {
        self.install(&replica, &credentials);
        (replica.options.tls, replica.options.namespace) = (Some(replica.dir.path().into()), Some(NAMESPACE.into()));
        replica.start().await;
        replica
    }

    /// `None` if the connection itself is refused.
    async fn status(&self, replica: &Replica, caller: Option<&Credentials>, request: &str) -> Option<u16> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let provider = rustls::crypto::CryptoProvider::get_default().unwrap().clone();
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
        let builder = builder.with_root_certificates(roots);
        let config = match caller {
            None => builder.with_no_client_auth(),
            Some(Credentials { certificate, key }) => {
                let key = PrivateKeyDer::try_from(key.serialize_der()).unwrap();
                builder.with_client_auth_cert(vec![certificate.der().clone()], key).unwrap()
            }
        };
        let name = identity(&replica.topic, NAMESPACE).try_into().unwrap();
        let stream = TcpStream::connect(replica.options.peer).await.unwrap();
        let mut stream = tokio_rustls::TlsConnector::from(Arc::new(config)).connect(name, stream).await.ok()?;
        stream.write_all(request.as_bytes()).await.ok()?;
        let line = BufReader::new(stream).lines().next_line().await.ok()??;
        line.split(' ').nth(1)?.parse().ok()
    }
}

fn get(path: &str, headers: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nhost: a\r\n{headers}\r\n")
}

#[tokio::test]
async fn each_identity_may_do_only_its_own_part() {
    let authority = Authority::new();
    let a = authority.start(Replica::new(&source("a", &["b"]), None), authority.service("a")).await;
    a.publish(1).await;

    let assignment = serde_json::to_string(&Assignment { revision: 2, ..source("a", &["b"]) }).unwrap();
    let upgrade = "connection: upgrade\r\nqprop-topic: a\r\nupgrade: qprop";
    let requests = [
        format!(
            "PUT {ASSIGNMENT_PATH} HTTP/1.1\r\nhost: a\r\ncontent-length: {}\r\n\r\n{assignment}",
            assignment.len()
        ),
        get(REPORT_PATH, ""),
        get("/link", &format!("{upgrade}-link/1\r\nqprop-subscriber: b\r\nqprop-epoch: 1\r\n")),
        get("/worker", &format!("{upgrade}-worker/1\r\nqprop-replica: w\r\nqprop-address: 127.0.0.1:1\r\n")),
        get("/v1/topics/a", ""),
    ];
    for (who, caller, expected) in [
        ("the operator", Some(authority.issue(OPERATOR_IDENTITY)), [200, 200, 403, 403, 403].map(Some)),
        ("a replica", Some(authority.service("a")), [403, 200, 403, 101, 200].map(Some)),
        ("the subscriber", Some(authority.service("b")), [403, 403, 101, 403, 403].map(Some)),
        ("another service", Some(authority.service("z")), [Some(403); 5]),
        ("another namespace", Some(authority.issue(&identity("b", "other"))), [Some(403); 5]),
        ("another authority", Some(Authority::new().issue(OPERATOR_IDENTITY)), [None; 5]),
        ("an expired certificate", Some(authority.issue_until(OPERATOR_IDENTITY, 2001)), [None; 5]),
        ("no certificate", None, [None; 5]),
    ] {
        for (request, expected) in requests.iter().zip(expected) {
            assert_eq!(authority.status(&a, caller.as_ref(), request).await, expected, "{who}: {request}");
        }
    }
    assert!(a.request(http::Method::GET, a.options.peer, REPORT_PATH).send().await.is_err(), "plain HTTP");
}

#[tokio::test]
async fn renewed_certificates_are_used_with_no_restart() {
    let (authority, app) = (Authority::new(), App::echo().await);
    let expired = |topic| authority.issue_until(&identity(topic, NAMESPACE), 2001);
    let a = authority.start(Replica::new(&source("a", &["b"]), None), expired("a")).await;
    let b = authority.start(Replica::new(&derived("b", &[&a], &[]), Some(&app)), expired("b")).await;
    let names = async |cause: &str| ask(b.admin("/readyz")).await.text.contains(cause);
    eventually("the expiry is named", async || names("expired").await).await;

    authority.install(&a, &authority.service("z"));
    eventually("the wrong name is named", async || names("not valid for name").await).await;

    authority.install(&a, &authority.service("a"));
    authority.install(&b, &authority.service("b"));
    assert_eq!(b.after("a", a.publish(1).await).await["value"], json!({"a": 1}));

    let worker = authority.start(b.sibling(Some(&app)), authority.service("b")).await;
    worker.until_ready().await;
    assert_eq!(worker.after("a", a.publish(2).await).await["value"], json!({"a": 2}));
}

#[tokio::test]
async fn a_half_written_renewal_leaves_the_last_certificate_in_force() {
    let authority = Authority::new();
    let a = authority.start(Replica::new(&source("a", &[]), None), authority.service("a")).await;
    std::fs::write(a.file("tls.crt"), authority.service("a").certificate.pem()).unwrap();
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    assert_eq!(authority.status(&a, Some(&authority.service("a")), &get(REPORT_PATH, "")).await, Some(200));

    let mut restarted = Replica::new(&source("a", &[]), None);
    restarted.options.tls = a.options.tls.clone();
    assert!(restarted.failure().await.contains("tls.key does not go with tls.crt"));
}
