//! The active sidecar's one busy task. It owns the node, and polls the links, the log and the calls itself.
//!
//! Each turn takes in all that has arrived, advances the node, and writes once to each link. So a value crosses no
//! task, and the higher the load, the more values share each system call.

mod diagnosis;
mod handle;
mod links;
mod lull;
mod publishing;
mod readers;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use qprop_api::control::{Activity, Assignment, Settings};
use qprop_api::wall;
use qprop_protocol::{Config, Effect, Limits, Log, Node, Now, Topic};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, Interval, MissedTickBehavior, Sleep};

use self::diagnosis::{Evidence, Journal};
use self::handle::Command;
pub use self::handle::{Handle, Snapshot};
use self::links::Links;
use self::lull::Lull;
use self::publishing::Publishing;
pub use self::publishing::{Events, Publish, Rejection};
pub use self::readers::{Feed, Unmet, encode_state};
use crate::link::TICK;
use crate::log::{LogError, SegmentLog};
use crate::replicas::{Pool, PoolEvent, PoolOptions};
use crate::sidecar::Sidecar;

/// How long a stopping node waits for its calls. Its successor makes the unfinished ones again.
const CALLS_ON_STOP: Duration = Duration::from_millis(400);
/// A large publish is released this many values at a time, so that its states are never all in memory.
const RELEASE_STEP: u64 = 256;
/// What one input may send ahead. It is held three times over: in the input's log and link, and in the queue here.
const CREDIT: i64 = 256 << 10;

type LogNode = Node<SegmentLog>;

pub enum Ending {
    Stopped,
    /// A neighbour has seen this later epoch.
    Fenced(u64),
}

pub struct Engine {
    sidecar: Arc<Sidecar>,
    epoch: u64,
    node: LogNode,
    pool: Pool,
    links: Links,
    publishing: Publishing,
    readers: readers::Writer,
    journal: Journal,
    commands: mpsc::UnboundedReceiver<Command>,
    snapshots: Vec<oneshot::Sender<Snapshot>>,
    began: Instant,
    ticks: Interval,
    /// Fires at the earliest deadline that it was set for.
    alarm: Pin<Box<Sleep>>,
    armed: bool,
    /// The end of the log that the node knows to be synced.
    synced: u64,
    lull: Lull,
    /// These two are on the node's scale of time.
    stop_by: Option<Duration>,
    last_state: Duration,
}

impl Engine {
    pub fn new(sidecar: Arc<Sidecar>, epoch: u64, log: SegmentLog) -> (Self, Handle) {
        let (assignment, topic, began) = (sidecar.assignment(), sidecar.topic.clone(), Instant::now());
        let options = PoolOptions {
            topic: topic.clone(),
            replica: sidecar.options.replica.clone(),
            app_port: sidecar.options.app_port.unwrap_or(0),
            metrics: sidecar.metrics.clone(),
            tracer: sidecar.tracer.clone(),
        };
        let pool = Pool::new(options, &assignment.settings, !assignment.wiring.is_source());
        let config = Config {
            topic: topic.clone(),
            wiring: assignment.wiring.clone(),
            subscribers: subscribers(&assignment),
            new: assignment.new,
            initial: assignment.settings.initial.clone().map(Into::into),
            limits: limits(&assignment.settings, &pool),
        };
        let publishing = Publishing::new(sidecar.clone());
        let readers = readers::Writer::new(topic);
        let (sender, commands) = mpsc::unbounded_channel();
        let handle = Handle { epoch, commands: sender, readers: readers.readers() };
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let engine = Self {
            synced: log.end(),
            node: Node::new(now(began), config, log),
            links: Links::new(sidecar.clone(), epoch),
            journal: Journal::default(),
            snapshots: Vec::new(),
            alarm: Box::pin(tokio::time::sleep_until(began)),
            armed: true,
            stop_by: None,
            lull: Lull::default(),
            last_state: Duration::ZERO,
            sidecar,
            epoch,
            pool,
            publishing,
            readers,
            commands,
            began,
            ticks,
        };
        (engine, handle)
    }

    pub async fn run(mut self) -> Result<Ending, LogError> {
        // A turn bounds its own work. Tokio's budget would starve the links that are polled last.
        let ending = tokio::task::unconstrained(std::future::poll_fn(|cx| self.turn(cx))).await?;
        self.commands.close();
        if let Ending::Stopped = ending {
            self.links.close().await;
        }
        Ok(ending)
    }

    fn turn(&mut self, cx: &mut Context<'_>) -> Poll<Result<Ending, LogError>> {
        let now = now(self.began);
        if self.put_off(cx, now) {
            return Poll::Pending;
        }
        let mut due = self.take_commands(cx, now);
        due |= self.links.receive(cx, now, &mut self.node);
        if let Some(later) = self.links.fenced() {
            return Poll::Ready(Ok(Ending::Fenced(later)));
        }
        let ticked = self.ticks.poll_tick(cx).is_ready();
        if ticked {
            self.links.tick(now, &mut self.node);
        }
        let rang = self.armed && self.alarm.as_mut().poll(cx).is_ready();
        self.armed &= !rang;
        due |= ticked | rang | self.take_outcomes(cx, now)?;
        while due {
            self.node.advance(now);
            self.carry_out(now);
            due = self.publishing.retry(now, &mut self.node) | self.take_outcomes(cx, now)?;
        }
        self.lull.begin(now.elapsed, self.pool.is_full());
        self.readers.commit();
        self.links.flush(cx, now, &mut self.node);
        let deadline = self.node.deadline().into_iter().chain(self.stop_by).min();
        // What these set going has yet to be polled.
        if self.links.is_unsettled() | ticked | deadline.is_some_and(|deadline| self.arm(cx, deadline)) {
            cx.waker().wake_by_ref();
        }
        self.account(now, ticked);
        match self.stop_by {
            Some(by) if self.node.is_drained() && self.publishing.is_idle() || now.elapsed >= by => {
                Poll::Ready(Ok(Ending::Stopped))
            }
            _ => Poll::Pending,
        }
    }

    /// While the apps have all the calls that they can take, nothing that arrives could start one. Then only their
    /// replies are seen to, and the alarm makes sure of a turn for the rest. Returns whether that is so.
    fn put_off(&mut self, cx: &mut Context<'_>, now: Now) -> bool {
        let end = self.lull.end();
        now.elapsed < end && self.commands.is_empty() && self.pool.work_alone(cx) && !self.arm(cx, end)
    }

    /// Returns whether there were any.
    fn take_commands(&mut self, cx: &mut Context<'_>, now: Now) -> bool {
        let mut any = false;
        while let Poll::Ready(Some(command)) = self.commands.poll_recv(cx) {
            any = true;
            match command {
                Command::Publish(publish, reply) => self.publishing.take(now, &mut self.node, publish, reply),
                Command::Subscriber { topic, epoch, link } => {
                    self.links.add_subscriber(&mut self.node, topic, epoch, *link);
                }
                Command::Worker { name, address, connection } => {
                    self.pool.add_worker(&name, connection);
                    self.links.add_replica(name, address, &self.pool.replicas());
                }
                Command::Reassign => self.reassign(),
                Command::Snapshot(reply) => self.snapshots.push(reply),
                Command::DeadLetters(reply) => drop(reply.send(self.pool.dead_letters_json())),
                Command::Stop => {
                    let source = self.sidecar.assignment().wiring.is_source();
                    let patience = if source { self.sidecar.options.drain_timeout() } else { CALLS_ON_STOP };
                    self.stop_by = Some(now.elapsed + patience);
                    self.node.stop();
                }
            }
        }
        any
    }

    fn reassign(&mut self) {
        let assignment = self.sidecar.assignment();
        self.pool.configure(&assignment.settings, !assignment.wiring.is_source());
        self.node.log_mut().set_size(assignment.settings.buffer_size);
        self.node.set_limits(limits(&assignment.settings, &self.pool));
        self.node.set_subscribers(&subscribers(&assignment));
        self.node.rewire(assignment.wiring.clone());
    }

    /// Sets the log's writes and the calls going, and returns whether any have come back.
    fn take_outcomes(&mut self, cx: &mut Context<'_>, now: Now) -> Result<bool, LogError> {
        let mut any = false;
        while let Poll::Ready(end) = self.node.log_mut().poll_synced(cx)? {
            any = true;
            while self.synced < end {
                self.synced = end.min(self.synced.max(self.node.log().start()) + RELEASE_STEP);
                self.node.handle_synced(self.synced);
                self.carry_out(now);
            }
            self.publishing.acknowledge(end);
        }
        while let Poll::Ready(event) = self.pool.poll(cx) {
            any = true;
            match event {
                PoolEvent::Result { sequence, content, trace } => self.node.handle_result(sequence, content, trace),
                PoolEvent::Changed => self.node.set_limits(limits(&self.sidecar.assignment().settings, &self.pool)),
            }
        }
        Ok(any)
    }

    fn carry_out(&mut self, now: Now) {
        while let Some(effect) = self.node.poll_effect() {
            match effect {
                Effect::Link(input) => self.links.link(input),
                Effect::Unlink(input) => self.links.unlink(&input),
                Effect::Dismiss(subscriber) => self.links.dismiss(&subscriber),
                Effect::ToInput(input, message) => self.links.send_up(&input, message),
                Effect::ToSubscriber(subscriber, message) => self.links.send_down(&subscriber, message),
                Effect::Call(call) => self.pool.submit(call),
                Effect::State(value) => {
                    self.last_state = now.elapsed;
                    self.readers.push(value);
                }
            }
        }
    }

    /// Sets the alarm for a time on the node's scale, and returns whether that has passed already. An alarm that rings
    /// early costs only an empty turn, so it is never put back.
    fn arm(&mut self, cx: &mut Context<'_>, time: Duration) -> bool {
        let deadline = self.began + time;
        if !self.armed || deadline < self.alarm.deadline() {
            self.armed = true;
            self.alarm.as_mut().reset(deadline);
        }
        self.alarm.as_mut().poll(cx).is_ready()
    }

    /// Answers those who asked for a report, and on a tick logs a change of the reason for waiting.
    fn account(&mut self, now: Now, ticked: bool) {
        if self.snapshots.is_empty() && !ticked {
            return;
        }
        let node = self.node.status(now);
        let obstacle = diagnosis::diagnose(&Evidence {
            status: &node,
            stopping: self.stop_by.is_some(),
            quiet_for: now.elapsed.saturating_sub(self.last_state),
            app: self.pool.obstacle(),
            link_trouble: &|input| self.links.trouble(input),
        });
        if ticked {
            self.journal.note(obstacle.as_deref());
        }
        let mut report = self.sidecar.report(obstacle);
        let (replicas, dead_letters) = (self.pool.replicas(), self.pool.dead_letter_count());
        report.active = Some(Activity { epoch: self.epoch, node, replicas, dead_letters });
        for reply in self.snapshots.drain(..) {
            let _ = reply.send(Snapshot { report: report.clone(), log_bytes: self.node.log().bytes() });
        }
    }
}

fn now(began: Instant) -> Now {
    Now { elapsed: began.elapsed(), wall: wall::micros() }
}

fn subscribers(assignment: &Assignment) -> Vec<Topic> {
    assignment.subscribers.iter().map(|topic| topic.as_str().into()).collect()
}

fn limits(settings: &Settings, pool: &Pool) -> Limits {
    Limits { skip_on_overflow: settings.skip_on_overflow, calls: pool.window(), credit: CREDIT, ..Limits::default() }
}
