//! `qprop get`: what a topic holds, or its dead letters.

use std::time::Duration;

use serde::Deserialize;
use serde_json::value::RawValue;
use tokio::time::{Instant, sleep};

use crate::client::{Common, Connection, Failure, Holding, State, StateFormat, text, topic_name};

#[derive(clap::Args)]
pub struct Options {
    /// The name of the service
    #[arg(value_parser = topic_name)]
    topic: String,
    /// Wait until the topic reflects this publish, as in data:17
    #[arg(long, value_name = "SOURCE:CLOCK", value_delimiter = ',', value_parser = publish_mark)]
    after: Vec<String>,
    /// How long to wait for --after
    #[arg(long, default_value = "30s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Print the latest failed calls instead
    #[arg(long, conflicts_with = "after")]
    dead_letters: bool,
    #[command(flatten)]
    common: Common<StateFormat>,
}

pub async fn run(options: Options) -> Result<(), Failure> {
    let Options { topic, after, timeout, dead_letters, common: Common { output, target } } = options;
    let connection = target.connect().await?;
    if dead_letters {
        let json = connection.read(&topic, "/dead-letters", Duration::ZERO).await?;
        return if output == StateFormat::Table { print_dead_letters(&topic, &json) } else { text::print_json(&json) };
    }
    let json = if after.is_empty() {
        connection.read(&topic, "", Duration::ZERO).await
    } else {
        read_after(&connection, &topic, &after.join(","), timeout).await
    };
    let json = json.map_err(|failure| match failure {
        Failure::NotYet(_) => failure.followed_by(&target.advice_to_ask_why(&topic)),
        other => other,
    })?;
    let state = State::parse(&json)?;
    match (output, &state.holding) {
        (StateFormat::Json, _) => text::print_json(&json),
        (StateFormat::Value, Holding::Value(value)) => text::print_json(value),
        (StateFormat::Value, other) => Err(Failure::Unwell(format!("`{topic}` has no value: {}", other.summary()))),
        (StateFormat::Table, holding) => {
            let head = ["TOPIC", "CLOCKS", "VALUE"].map(String::from).into();
            text::print(&text::table(&[head, vec![topic, state.clocks_text(), holding.summary()]]))
        }
    }
}

/// Asks again while time is left, since the service may be starting or its sidecar may be replaced meanwhile.
async fn read_after(connection: &Connection, topic: &str, after: &str, timeout: Duration) -> Result<String, Failure> {
    const PAUSE: Duration = Duration::from_millis(200);
    let (start, mut reached) = (Instant::now(), false);
    loop {
        let held = timeout.saturating_sub(start.elapsed()).min(Duration::from_secs(30));
        let outcome = connection.read(topic, &format!("?after={after}&timeout={}ms", held.as_millis()), held).await;
        reached |= matches!(outcome, Err(Failure::NotYet(_)));
        match outcome {
            Err(failure) if reached && failure.is_passing() && start.elapsed() + PAUSE < timeout => sleep(PAUSE).await,
            outcome => return outcome,
        }
    }
}

fn publish_mark(mark: &str) -> Result<String, String> {
    let (source, clock) = mark.split_once(':').ok_or("write the source and its clock, as in data:17")?;
    let clock: u64 = clock.parse().map_err(|_| "the clock is a whole number, as in data:17")?;
    Ok(format!("{}:{clock}", topic_name(source)?))
}

fn print_dead_letters(topic: &str, json: &str) -> Result<(), Failure> {
    #[derive(Deserialize)]
    struct Letter {
        time: String,
        error: String,
        inputs: Box<RawValue>,
    }
    let letters: Vec<Letter> = serde_json::from_str(json)
        .map_err(|error| Failure::Refused(format!("the answer is not a list of dead letters: {error}")))?;
    if letters.is_empty() {
        text::remark(&format!("`{topic}` has no dead letters"));
        return Ok(());
    }
    let mut rows = vec![["TIME", "ERROR", "INPUTS"].map(String::from).into()];
    for Letter { time, error, inputs } in letters {
        rows.push(vec![time, text::shorten(error.chars(), 100), text::shorten(text::compact(inputs.get()), 100)]);
    }
    text::print(&text::table(&rows))
}
