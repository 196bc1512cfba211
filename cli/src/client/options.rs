//! The arguments that several commands take.

use clap::ValueEnum;

use super::Target;

/// For a command that asks a graph, and prints the answer in one of the formats `F`.
#[derive(clap::Args)]
pub struct Common<F: ValueEnum + Default + Send + Sync + 'static> {
    /// How to print the answer
    #[arg(short, long, value_enum, default_value = default_name::<F>(), value_name = "FORMAT")]
    pub output: F,
    #[command(flatten)]
    pub target: Target,
}

/// `default_value_t` keeps its text in one static, which every `F` would share.
fn default_name<F: ValueEnum + Default>() -> &'static str {
    F::default().to_possible_value().expect("no format is hidden").get_name().to_owned().leak()
}

/// How to print what a command has done or found.
#[derive(Clone, Copy, Default, ValueEnum)]
pub enum ReportFormat {
    /// Sentences, for people
    #[default]
    Text,
    /// One object, for scripts
    Json,
}

/// How to print the state of a topic.
#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum StateFormat {
    /// Clocks and value, for people
    #[default]
    Table,
    /// As the HTTP API gives it
    Json,
    /// The value alone
    Value,
}

/// Parses the name of a topic, which then needs no escaping in a URL or a label selector.
pub fn topic_name(text: &str) -> Result<String, String> {
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    if (1..=63).contains(&text.len()) && text.chars().all(allowed) && !text.starts_with('-') && !text.ends_with('-') {
        Ok(text.to_owned())
    } else {
        Err("a topic is the name of a service: at most 63 lower-case letters, digits and inner hyphens".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_topic_cannot_carry_a_path_or_a_selector() {
        assert_eq!(topic_name("geo-2").as_deref(), Ok("geo-2"));
        for name in ["", "a/events", "a?x", "a,b", "..", "Geo", "a-", &"a".repeat(64)] {
            assert!(topic_name(name).is_err(), "{name}");
        }
    }
}
