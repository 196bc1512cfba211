//! Connections to the loopback API port of pods, through the Kubernetes API server.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::future::BoxFuture;
use http::Uri;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use qprop_api::control::API_PORT;
use tokio::io::DuplexStream;

/// Takes the host of a URL as the name of a pod, so that an HTTP client keeps a pool of port-forwards for each.
#[derive(Clone)]
pub struct PortForward(pub Api<Pod>);

pub struct Tunnel(TokioIo<DuplexStream>);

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
            Ok(Tunnel(TokioIo::new(stream)))
        })
    }
}

impl Connection for Tunnel {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

impl Read for Tunnel {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: ReadBufCursor<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl Write for Tunnel {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
