//! What the parts of one sidecar share.

use std::sync::Arc;

use anyhow::ensure;
use qprop_api::control::{Assignment, Report};
use qprop_protocol::Topic;
use tokio::sync::watch;

use crate::drain::Drain;
use crate::engine::{self, Snapshot};
use crate::metrics::Metrics;
use crate::options::Options;
use crate::tls::Tls;
use crate::trace::Tracer;

pub struct Sidecar {
    pub options: Options,
    pub topic: Topic,
    pub tls: Option<Arc<Tls>>,
    pub metrics: Arc<Metrics>,
    pub tracer: Tracer,
    pub role: watch::Sender<Role>,
    pub drain: Drain,
    assignment: watch::Sender<Arc<Assignment>>,
}

#[derive(Clone)]
pub enum Role {
    /// This sidecar runs the node.
    Active(engine::Handle),
    /// The sidecar at `address` runs the node. `trouble` is why this one is not working for it.
    Worker { address: String, trouble: Option<String> },
    /// No sidecar is known to run the node, for this reason.
    Waiting(String),
}

impl Sidecar {
    pub fn new(options: Options, assignment: Assignment, tls: Option<Tls>) -> Self {
        Self {
            topic: assignment.topic.as_str().into(),
            tls: tls.map(Arc::new),
            metrics: Arc::default(),
            tracer: Tracer::from_env(&assignment.topic, &options.replica),
            role: watch::Sender::new(Role::Waiting("the sidecar is starting".into())),
            drain: Drain::default(),
            assignment: watch::Sender::new(Arc::new(assignment)),
            options,
        }
    }

    pub fn assignment(&self) -> Arc<Assignment> {
        self.assignment.borrow().clone()
    }

    pub fn role(&self) -> Role {
        self.role.borrow().clone()
    }

    /// Does nothing unless `assignment` is later than the present one.
    pub fn assign(&self, assignment: Assignment) -> anyhow::Result<()> {
        let topic = &self.topic;
        ensure!(*assignment.topic == **topic, "the assignment is for {}, but this is {topic}", assignment.topic);
        if assignment.revision > self.assignment().revision {
            crate::assignment::keep(&self.options.state, &assignment);
            self.assignment.send_replace(Arc::new(assignment));
            if let Role::Active(engine) = self.role() {
                engine.reassign();
            }
        }
        Ok(())
    }

    pub async fn snapshot(&self) -> Snapshot {
        let trouble = match self.role() {
            Role::Active(engine) => match engine.snapshot().await {
                Some(snapshot) => return snapshot,
                None => Some("the sidecar is stepping down".into()),
            },
            Role::Worker { trouble, .. } => trouble,
            Role::Waiting(reason) => Some(reason),
        };
        Snapshot { report: self.report(trouble), log_bytes: 0 }
    }

    /// All of a report but the active sidecar's part.
    pub fn report(&self, trouble: Option<String>) -> Report {
        Report {
            topic: self.topic.to_string(),
            replica: self.options.replica.clone(),
            revision: self.assignment().revision,
            ready: trouble.is_none(),
            message: trouble.unwrap_or_default(),
            active: None,
        }
    }
}
