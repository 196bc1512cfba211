//! After an upgrade of the operator, a namespace's services get the new sidecar one at a time.
//!
//! A graph replays every event through one restart. Restarts that overlap may merge events.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::context::Context;
use crate::service::Service;

/// How long a rollout that is stuck holds up the next.
const PATIENCE: Duration = Duration::from_secs(120);

/// Whose turn it is, by namespace.
pub type Turns = BTreeMap<String, Turn>;

pub struct Turn {
    service: Service,
    began: Instant,
    /// The generation of its Deployment before the change.
    generation: Option<i64>,
    was_ready: bool,
}

/// Whether the service may restart its pods now.
pub fn take_turn(context: &Context, service: &Service) -> bool {
    let finding = context.findings().get(&service.resource_key()).cloned();
    let Some(finding) = finding else { return false };
    if finding.deployment.desired == 0 {
        return true;
    }
    let mut turns = context.turns();
    turns.retain(|_, turn| !turn.is_over(context));
    let turn = turns.entry(service.namespace.clone()).or_insert_with(|| Turn {
        service: service.clone(),
        began: Instant::now(),
        generation: finding.deployment.generation,
        was_ready: finding.ready.holds,
    });
    turn.service.name == service.name
}

impl Turn {
    fn is_over(&self, context: &Context) -> bool {
        let findings = context.findings();
        let Some(finding) = findings.get(&self.service.resource_key()) else { return true };
        let replaced = finding.deployment.generation > self.generation && finding.deployment.rolled_out;
        self.began.elapsed() > PATIENCE || (replaced && !finding.stopping && (finding.ready.holds || !self.was_ready))
    }
}
