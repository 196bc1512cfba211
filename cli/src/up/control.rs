//! Keeps one sidecar told of its assignment, without letting a frozen one hold up the director.

use std::time::Duration;

use qprop_api::client::{Client, Error};
use qprop_api::control::{Assignment, Report};
use tokio::sync::watch;

/// How long a sidecar that ignored the last question is waited for.
const GRACE: Duration = Duration::from_millis(20);

#[derive(Clone, Default)]
pub struct Answer {
    question: u64,
    pub report: Option<Report>,
    /// It takes connections and does not answer.
    pub is_frozen: bool,
}

#[derive(Clone)]
pub struct Control {
    questions: watch::Sender<(u64, Assignment)>,
    answers: watch::Receiver<Answer>,
}

impl Control {
    pub fn new(mut client: Client, assignment: &Assignment) -> Self {
        let (questions, mut asked) = watch::channel((0, assignment.clone()));
        let (answer, answers) = watch::channel(Answer::default());
        tokio::spawn(async move {
            let mut held = 0;
            while asked.changed().await.is_ok() {
                let (question, assignment) = asked.borrow_and_update().clone();
                let reply =
                    if held < assignment.revision { client.assign(&assignment).await } else { client.report().await };
                held = reply.as_ref().map_or(0, |report| report.revision);
                let is_frozen = matches!(reply, Err(Error::Timeout { .. }));
                answer.send_replace(Answer { question, report: reply.ok(), is_frozen });
            }
        });
        Self { questions, answers }
    }

    /// Sends the assignment if the sidecar lacks it, and fetches a report.
    pub async fn ask(&self, assignment: &Assignment) {
        let question = self.questions.borrow().0 + 1;
        self.questions.send_replace((question, assignment.clone()));
        let mut answers = self.answers.clone();
        let is_frozen = answers.borrow().is_frozen;
        let answered = async { drop(answers.wait_for(|answer| answer.question >= question).await) };
        if is_frozen {
            let _ = tokio::time::timeout(GRACE, answered).await;
        } else {
            answered.await;
        }
    }

    /// Whether its last answer was that a change of subscriptions has yet to take effect.
    pub fn is_rewiring(&self) -> bool {
        let answer = self.answers.borrow();
        answer.report.as_ref().and_then(|report| report.active.as_ref()).is_some_and(|active| active.node.rewiring)
    }

    pub fn answer(&self) -> Answer {
        self.answers.borrow().clone()
    }
}
