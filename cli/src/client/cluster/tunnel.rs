//! Connections to the loopback API port of pods, through the Kubernetes API server.

use std::task::{Context, Poll};

use futures::future::BoxFuture;
use http::Uri;
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use qprop_api::control::API_PORT;
use qprop_sidecar::Pooled;
use tokio::io::DuplexStream;

/// Takes the host of a URL as the name of a pod, so that an HTTP client keeps a pool of port-forwards for each.
#[derive(Clone)]
pub struct PortForward(pub Api<Pod>);

type Tunnel = Pooled<DuplexStream>;

impl tower::Service<Uri> for PortForward {
    type Response = Tunnel;
    type Error = kube::Error;
    type Future = BoxFuture<'static, Result<Tunnel, kube::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let pods = self.0.clone();
        Box::pin(async move {
            let mut forwarder = pods.portforward(uri.host().unwrap_or_default(), &[API_PORT]).await?;
            let stream = forwarder.take_stream(API_PORT).expect("the port was asked for");
            // With the forwarder dropped, an error from the pod ends its task, which closes the stream.
            Ok(Pooled::new(stream))
        })
    }
}
