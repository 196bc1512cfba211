//! The app of the cluster tests.

mod ask;
mod ledger;
mod relay;

use anyhow::Result;
use axum::Router;
use clap::Parser;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

#[derive(Parser)]
enum Command {
    /// The app of a derived service: joins the traces of its inputs.
    Relay(relay::Options),
    /// Stands outside the graph: publishes to its sources, and writes down what comes out.
    Ledger,
    /// Sends one request and prints the answer.
    Ask(ask::Options),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    match Command::parse() {
        Command::Relay(options) => serve(relay::routes(options, client()?)).await,
        Command::Ledger => serve(ledger::routes(client()?)).await,
        Command::Ask(options) => ask::run(options).await,
    }
}

fn client() -> Result<reqwest::Client> {
    Ok(reqwest::Client::builder().no_proxy().timeout(std::time::Duration::from_secs(5)).build()?)
}

async fn serve(routes: Router) -> Result<()> {
    let mut stop = signal(SignalKind::terminate())?;
    let listener = TcpListener::bind("0.0.0.0:8080").await?;
    let stopped = async move {
        stop.recv().await;
    };
    Ok(axum::serve(listener, routes).with_graceful_shutdown(stopped).await?)
}
