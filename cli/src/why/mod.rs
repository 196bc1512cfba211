//! `qprop why`: follows a wait to its cause, and says it in a sentence.

mod chain;
mod explanation;
mod inquiry;
#[cfg(test)]
mod tests;

pub use explanation::{Explanation, Verdict, explain};
pub use inquiry::Inquiry;
use qprop_operator::SERVICE_LABEL;

use crate::client::{Connection, Failure, Target, text, topic_name};

#[derive(clap::Args)]
pub struct Options {
    /// The name of the service
    #[arg(value_parser = topic_name)]
    topic: String,
    /// Exit with 6 unless the verdict is `well` or `busy`
    #[arg(long)]
    exit_code: bool,
    #[arg(short, long, value_enum, default_value_t, value_name = "FORMAT")]
    output: Format,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    /// A sentence, then what else matters
    #[default]
    Text,
    /// The same, with the verdict and the path to the cause
    Json,
}

pub async fn run(options: Options) -> Result<(), Failure> {
    let connection = options.target.connect().await?;
    let graph = connection.view().await?.graph;
    let inquiry = Inquiry::new(&graph);
    let Some(service) = inquiry.service(&options.topic) else {
        let (topic, place) = (&options.topic, connection.place());
        return Err(Failure::NoTopic(format!("there is no topic `{topic}` in {place}; `qprop graph` lists them")));
    };
    // A service that cannot give its state is just what there is to explain.
    let available = service.node.as_ref().is_some_and(|node| node.available);
    let state = if available { connection.state(&service.name).await.ok() } else { None };
    let explanation = explain(&inquiry, service, state.as_ref());
    match options.output {
        Format::Json => text::print_json(&serde_json::to_string(&explanation).expect("it has only strings as keys"))?,
        Format::Text => {
            let next = next_step(&explanation, &inquiry, &connection);
            for line in [&explanation.sentence].into_iter().chain(&explanation.notes).chain(&next) {
                text::print(&text::harmless(line))?;
            }
        }
    }
    let well = matches!(explanation.verdict, Verdict::Well | Verdict::Busy);
    if options.exit_code && !well { Err(Failure::Unwell(String::new())) } else { Ok(()) }
}

fn next_step(explanation: &Explanation, inquiry: &Inquiry, connection: &Connection) -> Option<String> {
    let cause = &inquiry.service(explanation.path.last()?)?.name;
    match (explanation.verdict, connection) {
        (Verdict::Failed, _) => Some(format!("Next: qprop get {cause} --dead-letters")),
        (Verdict::Stuck | Verdict::Waiting, Connection::Cluster(cluster)) => {
            let namespace = cluster.namespace();
            let runs = inquiry.service(cause)?.node.is_some();
            Some(if runs {
                format!("Next: kubectl logs -n {namespace} -l {SERVICE_LABEL}={cause} --all-containers")
            } else {
                format!("Next: kubectl describe -n {namespace} rsvc/{cause} deployment/{cause}")
            })
        }
        _ => None,
    }
}
