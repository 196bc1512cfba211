//! Fleet management as five reactive services. One program holds every app, and the tool that replays recordings.

mod api;
mod app;
mod beacon;
mod dashboard;
mod data;
mod driving;
mod geo;
mod port;
mod position;
mod publisher;
mod replay;
mod simulation;

use std::process::ExitCode;

use clap::Parser;

/// The fleet management example of qprop.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// The app of `data`: publishes the beacons that arrive over UDP
    Data(data::Options),
    /// The app of `geo`: names the place of each position
    Geo(geo::Options),
    /// The app of `driving`: keeps statistics for each vehicle, and finds speeding
    Driving(app::Options),
    /// The app of `dashboard`: serves the live page
    Dashboard(dashboard::Options),
    /// Publishes recorded positions to `data`, in time order
    Replay(replay::Options),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Data(options) => data::run(options).await,
        Command::Geo(options) => geo::run(options).await,
        Command::Driving(options) => driving::run(options).await,
        Command::Dashboard(options) => dashboard::run(options).await,
        Command::Replay(options) => replay::run(options).await,
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
