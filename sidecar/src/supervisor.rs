//! Follows the election: runs the node while this replica holds the lease, and works for the holder otherwise.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use qprop_api::lease::{Holder, Standing};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::election::Election;
use crate::engine::{Ending, Engine};
use crate::link::{Backoff, handshake};
use crate::log::{LogError, SegmentLog};
use crate::replicas;
use crate::sidecar::{Role, Sidecar};

/// How long a fenced sidecar waits for the election to name its successor.
const FENCED_PAUSE: Duration = Duration::from_secs(3);
/// Without a cluster, nothing but a killed predecessor that has yet to vanish should hold the log.
const LOCAL_LOCK_PATIENCE: Duration = Duration::from_secs(3);

/// Returns when the process is to end.
pub async fn supervise(sidecar: Arc<Sidecar>) -> anyhow::Result<()> {
    loop {
        let election = Election::start(&sidecar.options)?;
        let outcome = serve(&sidecar, &election).await;
        sidecar.role.send_replace(Role::Waiting("this replica is stopping".into()));
        election.resign().await;
        outcome?;
        if !sidecar.drain.rest(sidecar.options.app_port).await {
            return Ok(());
        }
        tracing::info!("the replica was drained but not stopped, so it serves again");
    }
}

/// Returns when the replica is drained.
async fn serve(sidecar: &Arc<Sidecar>, election: &Election) -> anyhow::Result<()> {
    let mut standing = election.standing();
    // The latest epoch that a neighbour has fenced this sidecar with.
    let mut fence = 0;
    while !sidecar.drain.is_requested() {
        let present = standing.borrow_and_update().clone();
        match present {
            // Fenced though surely the holder: the lease has lost its epoch, and a predecessor's clock was ahead.
            Standing::Leading { epoch, confirmed } if epoch > fence || confirmed => {
                let lost =
                    until(&mut standing, |now| !matches!(now, Standing::Leading { epoch: e, .. } if *e == epoch));
                if let Some(Ending::Fenced(later)) = lead(sidecar, epoch.max(fence.saturating_add(1)), lost).await? {
                    tracing::warn!("stepping down: a sidecar with the later epoch {later} has taken over");
                    fence = later;
                    election.look_again();
                    let succeeded = until(&mut standing, |now| matches!(now, Standing::Following(_)));
                    let _ = timeout(FENCED_PAUSE, succeeded).await;
                }
            }
            Standing::Following(ref holder) => {
                tokio::select! {
                    () = follow(sidecar, election, holder) => {}
                    () = until(&mut standing, |now| *now != present) => {}
                }
            }
            _ => {
                sidecar.role.send_replace(Role::Waiting("waits for a replica to take the lease".into()));
                tokio::select! {
                    () = sidecar.drain.requested() => {}
                    () = until(&mut standing, |now| *now != present) => {}
                }
            }
        }
    }
    Ok(())
}

async fn until(standing: &mut watch::Receiver<Standing>, condition: impl Fn(&Standing) -> bool) {
    if standing.wait_for(condition).await.is_err() {
        std::future::pending().await
    }
}

/// One term as the active sidecar. `None` if it was cut short.
async fn lead(sidecar: &Arc<Sidecar>, epoch: u64, lost: impl Future<Output = ()>) -> anyhow::Result<Option<Ending>> {
    let mut lost = pin!(lost);
    let log = tokio::select! {
        log = open_log(sidecar) => log?,
        () = &mut lost => return Ok(None),
        () = sidecar.drain.requested() => return Ok(None),
    };
    tracing::info!(epoch, "this replica is active");
    let (engine, handle) = Engine::new(sidecar.clone(), epoch, log);
    sidecar.role.send_replace(Role::Active(handle.clone()));
    let mut task = tokio::spawn(engine.run());
    let stop = async {
        sidecar.drain.requested().await;
        handle.stop();
        std::future::pending::<()>().await;
    };
    let ending = tokio::select! {
        ending = &mut task => Some(ending.context("the engine failed")??),
        _ = futures::future::select(lost, Box::pin(stop)) => {
            tracing::warn!("stepping down: another replica holds the lease");
            task.abort();
            // The next term can open the log only once this one has dropped it.
            let _ = task.await;
            None
        }
    };
    sidecar.role.send_replace(Role::Waiting("this replica has stepped down".into()));
    Ok(ending)
}

async fn open_log(sidecar: &Sidecar) -> anyhow::Result<SegmentLog> {
    let wait = |reason: String| sidecar.role.send_replace(Role::Waiting(reason));
    wait("the sidecar is reading its log".into());
    let (began, mut told) = (Instant::now(), false);
    loop {
        let (dir, size) = (sidecar.options.state.join("log"), sidecar.assignment().settings.buffer_size);
        match tokio::task::spawn_blocking(move || SegmentLog::open(&dir, size)).await? {
            Err(LogError::Locked { .. })
                if sidecar.options.lease.is_some() || began.elapsed() < LOCAL_LOCK_PATIENCE =>
            {
                if !std::mem::replace(&mut told, true) {
                    let reason = "waits for another process to let go of the log, such as a pod that is still stopping";
                    tracing::warn!("{reason}");
                    wait(reason.into());
                }
                sleep(Duration::from_millis(100)).await;
            }
            opened => return Ok(opened?),
        }
    }
}

/// Makes the holder's calls. Returns when the replica is drained.
async fn follow(sidecar: &Sidecar, election: &Election, holder: &Holder) {
    let Holder { identity, address, .. } = holder;
    tracing::info!("{identity} is active, and this replica works for it");
    let report = |trouble: Option<String>| {
        let trouble = trouble.map(|cause| format!("waits for the active replica {identity}: {cause}"));
        sidecar.role.send_replace(Role::Worker { address: address.clone(), trouble });
    };
    report(Some("connecting".into()));
    let drain = CancellationToken::new();
    let work = async {
        let mut backoff = Backoff::default();
        while let Some(joined) = drain.run_until_cancelled(handshake::join(sidecar, address)).await {
            let cause = match joined {
                Ok(connection) => {
                    report(None);
                    backoff = Backoff::default();
                    match replicas::work(connection, sidecar.options.app_port.unwrap_or(0), drain.clone()).await {
                        Ok(()) => return,
                        Err(error) => {
                            tracing::info!("lost the active replica {identity}: {error}");
                            error.to_string()
                        }
                    }
                }
                Err(failure) => failure.cause,
            };
            report(Some(cause));
            election.look_again();
            drain.run_until_cancelled(sleep(backoff.pause())).await;
        }
    };
    tokio::join!(work, async {
        sidecar.drain.requested().await;
        drain.cancel();
    });
}
