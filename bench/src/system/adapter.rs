//! What a JetStream user writes beside each app: it consumes the inputs, joins them, calls the app and publishes the
//! result. An input is acknowledged once the result is stored, so delivery is at least once.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures::StreamExt;
use futures::channel::mpsc::unbounded;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::{MissedTickBehavior, interval};

use super::Calls;
use super::caller::{self, Call};
use super::nats::{Client, REPLIES};
use crate::event::{Event, Payload};

/// One acknowledgement covers all earlier messages, and is sent this often. A sidecar reports as often.
const ACK_INTERVAL: Duration = Duration::from_millis(20);
const MAX_ACK_PENDING: usize = 8192;

#[derive(Serialize, Deserialize)]
pub struct Plan {
    pub server: SocketAddr,
    pub app: SocketAddr,
    pub topic: String,
    pub inputs: Vec<Input>,
    /// A sink's results go nowhere.
    pub publishes: bool,
    /// Otherwise each message makes a call, with the latest value of every other input.
    pub by_id: bool,
    pub calls: Calls,
    pub size: usize,
}

#[derive(Serialize, Deserialize)]
pub struct Input {
    pub topic: String,
    pub sources: Vec<usize>,
    pub initial: Payload,
}

/// One input's message about an event.
struct Part {
    input: usize,
    value: Bytes,
    reply_to: Bytes,
}

struct Join<'a> {
    plan: &'a Plan,
    current: Vec<Bytes>,
    waiting: HashMap<Event, Vec<Part>>,
}

impl Join<'_> {
    /// The call, if this was the last part that the event waited for.
    fn offer(&mut self, event: Event, part: Part) -> Option<Call<Vec<Part>>> {
        let reached = self.plan.inputs.iter().filter(|input| input.sources.contains(&event.source));
        let needed = if self.plan.by_id { reached.count() } else { 1 };
        let mut parts = self.waiting.remove(&event).unwrap_or_default();
        parts.push(part);
        if parts.len() < needed {
            self.waiting.insert(event, parts);
            return None;
        }
        parts.iter().for_each(|part| self.current[part.input] = part.value.clone());
        Some(Call { event, arguments: self.current.clone(), tag: parts })
    }
}

async fn connect(plan: &Plan) -> Result<Client> {
    let mut client = Client::connect(plan.server, &plan.topic).await?;
    for (index, Input { topic, .. }) in plan.inputs.iter().enumerate() {
        let subject = format!("deliver.{topic}.{}", plan.topic);
        client.subscribe(&subject, REPLIES + 1 + index)?;
        let config = json!({
            "durable_name": plan.topic,
            "deliver_subject": subject,
            "ack_policy": "all",
            "ack_wait": Duration::from_secs(300).as_nanos(),
            "max_ack_pending": MAX_ACK_PENDING,
        });
        let create = format!("$JS.API.CONSUMER.DURABLE.CREATE.{topic}.{}", plan.topic);
        client.request(&create, json!({"stream_name": topic, "config": config})).await?;
    }
    Ok(client)
}

pub async fn run(plan: Plan) -> Result<()> {
    let mut client = connect(&plan).await?;
    println!("ready");
    let current = plan.inputs.iter().map(|input| input.initial.to_json(plan.size).into()).collect();
    let mut join = Join { plan: &plan, current, waiting: HashMap::new() };
    let (calls, queued) = unbounded();
    let topics = plan.inputs.iter().map(|input| input.topic.clone()).collect();
    let mut results = pin!(caller::results(queued, plan.app, topics, plan.calls).ready_chunks(plan.calls.concurrency));
    let mut unstored = VecDeque::new();
    let mut finished = HashMap::new();
    let by_input = |parts: Vec<Part>| parts.into_iter().map(|part| (part.input, part.reply_to));
    let mut ack_timer = interval(ACK_INTERVAL);
    ack_timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        client.flush().await?;
        tokio::select! {
            received = client.receive() => {
                received?;
                while let Some(message) = client.next_message()? {
                    if message.subscription == REPLIES {
                        message.ensure_accepted()?;
                        finished.extend(by_input(unstored.pop_front().context("an answer to no publish")?));
                        continue;
                    }
                    let event = message.event().context("a message has no event id")?;
                    let input = message.subscription - REPLIES - 1;
                    let part = Part { input, value: message.payload, reply_to: message.reply_to };
                    if let Some(call) = join.offer(event, part) {
                        calls.unbounded_send(call)?;
                    }
                }
            }
            Some(requests) = results.next() => {
                for (call, value) in requests.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten() {
                    if plan.publishes {
                        client.publish_event(&plan.topic, call.event, &value)?;
                        unstored.push_back(call.tag);
                    } else {
                        finished.extend(by_input(call.tag));
                    }
                }
            }
            _ = ack_timer.tick(), if !finished.is_empty() => {
                finished.drain().for_each(|(_, reply_to)| client.acknowledge(&reply_to));
            }
        }
    }
}
