//! The app of `dashboard`: it follows `geo`, `driving` and `config`, and serves what it knows as a live page.

mod board;
mod checks;
mod config;
mod guard;
mod web;

use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use tokio::net::TcpListener;

use self::board::Board;
use crate::app;
use crate::port::WellKnown;

const PORT: WellKnown = WellKnown { default: 7780, variable: "FLEET_DASHBOARD_PORT" };

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    app: app::Options,
    /// The address of the page. `kubectl port-forward` reaches loopback too
    #[arg(long, env = "FLEET_DASHBOARD_HOST", default_value = "127.0.0.1")]
    page_host: IpAddr,
    /// The port of the page [default: 7780]
    #[arg(long, env = PORT.variable)]
    page_port: Option<u16>,
    #[command(flatten)]
    config: config::Source,
}

pub async fn run(options: Options) -> Result<()> {
    let board = Arc::new(Mutex::new(Board::default()));
    let listener = PORT.bind(options.page_host, options.page_port, TcpListener::bind).await?;
    println!("the dashboard is at http://{}", listener.local_addr()?);
    let page = web::router(board.clone(), options.config, options.page_host.is_loopback());
    tokio::select! {
        result = axum::serve(listener, page) => Ok(result?),
        result = app::serve(options.app, move |inputs| board.lock().expect("no update panics").update(inputs)) => result,
    }
}
