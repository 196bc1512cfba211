//! Publishes numbered events, and keeps the calls that the end of the graph reports. No test disturbs it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use axum::extract::{Path, State};
use axum::routing::{get, post, put};
use axum::{Json, Router};
use qprop_e2e::record::{Call, Order, Publisher, Record};
use qprop_e2e::trace::Trace;
use serde::Deserialize;
use tokio::time::sleep;

const RETRY: Duration = Duration::from_millis(200);

struct Ledger {
    client: reqwest::Client,
    started: Instant,
    book: Mutex<Book>,
}

#[derive(Default)]
struct Book {
    orders: BTreeMap<String, Order>,
    record: Record,
}

impl Book {
    fn publisher(&mut self, source: &str) -> &mut Publisher {
        self.record.publishers.entry(source.to_owned()).or_default()
    }
}

pub fn routes(client: reqwest::Client) -> Router {
    Router::new()
        .route("/orders/{source}", put(take_order))
        .route("/calls", post(take_call))
        .route("/record/{since}", get(record))
        .with_state(Arc::new(Ledger { client, started: Instant::now(), book: Mutex::default() }))
}

async fn take_order(
    State(ledger): State<Arc<Ledger>>,
    Path(source): Path<String>,
    Json(order): Json<Order>,
) -> Json<()> {
    if ledger.book().orders.insert(source.clone(), order).is_none() {
        tokio::spawn(async move { ledger.keep_publishing(&source).await });
    }
    Json(())
}

async fn take_call(State(ledger): State<Arc<Ledger>>, Json(call): Json<Call>) {
    ledger.book().record.calls.push(Call { at: ledger.started.elapsed(), ..call });
}

/// The record, without the first `since` calls.
async fn record(State(ledger): State<Arc<Ledger>>, Path(since): Path<usize>) -> Json<Record> {
    let record = &ledger.book().record;
    Json(Record { publishers: record.publishers.clone(), calls: record.calls.iter().skip(since).cloned().collect() })
}

impl Ledger {
    fn book(&self) -> MutexGuard<'_, Book> {
        self.book.lock().expect("nothing panics while it holds the book")
    }

    async fn keep_publishing(&self, source: &str) {
        loop {
            let order = self.book().orders[source].clone();
            self.book().publisher(source).resting = order.per_second == 0;
            if order.per_second == 0 {
                sleep(RETRY).await;
                continue;
            }
            let pace = sleep(Duration::from_secs(1) / order.per_second);
            let number = self.book().record.acknowledged(source) + 1;
            let clock = loop {
                let outcome = self.publish(source, number, &order).await;
                self.book().publisher(source).trouble = outcome.as_ref().err().map(|error| format!("{error:#}"));
                match outcome {
                    Ok(clock) => break clock,
                    Err(_) => sleep(RETRY).await,
                }
            };
            self.book().publisher(source).clocks.push(clock);
            pace.await;
        }
    }

    async fn publish(&self, source: &str, number: u64, order: &Order) -> Result<u64> {
        #[derive(Deserialize)]
        struct Answer {
            clock: u64,
        }
        let reply = (self.client.post(format!("http://{source}-topic/v1/topics/{source}")))
            .bearer_auth(&order.token)
            .header("Idempotency-Key", format!("event-{number}"))
            .json(&Trace { cost_millis: order.cost_millis, ..Trace::event(source, number) })
            .send()
            .await?;
        let status = reply.status();
        ensure!(status.is_success(), "{status}: {}", reply.text().await?);
        Ok(reply.json::<Answer>().await?.clock)
    }
}
