//! The worker's side: passes requests to its own app, and leaves every decision to the active sidecar.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc::unbounded_channel;
use tokio_util::sync::CancellationToken;

use super::link::carry;
use super::message::{Message, invalid};
use crate::app::App;

/// How long a draining worker lets its app finish, before the calls go to another.
const DRAIN_GRACE: Duration = Duration::from_secs(5);

/// Makes the active sidecar's calls until the connection is lost, which is an error, or until `drain` is cancelled
/// and the calls in hand are finished or handed back. Port 0 means that there is no app.
pub async fn work(
    io: impl AsyncRead + AsyncWrite + Send + Unpin,
    app_port: u16,
    drain: CancellationToken,
) -> io::Result<()> {
    let (to_active, outgoing) = unbounded_channel();
    let (incoming, mut from_active) = unbounded_channel();
    let mut link = pin!(carry(io, outgoing, incoming));
    let mut drained = pin!(async {
        drain.cancelled().await;
        let _ = to_active.send(Message::Draining);
        tokio::time::sleep(DRAIN_GRACE).await;
    });
    let mut app = App::new(app_port);
    app.expect(app_port != 0);
    loop {
        tokio::select! {
            biased;
            () = &mut drained => return Ok(()),
            ended = &mut link => return if drain.is_cancelled() { Ok(()) } else { ended },
            Some(message) = from_active.recv() => match message {
                Message::Call(ticket, request) => app.start(ticket, request),
                _ => return Err(invalid("the active sidecar sent a message that only a worker sends")),
            },
            event = poll_fn(|cx| app.poll(cx)) => drop(to_active.send(Message::App(event))),
        }
    }
}
