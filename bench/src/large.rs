//! The large graph, with the subscriptions that are added to it under load.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::graph::Graph;

#[derive(Clone, Debug)]
pub struct Large {
    pub graph: Graph,
    /// A service, and the topic that it gains.
    pub additions: Vec<(usize, usize)>,
}

#[derive(Deserialize)]
struct Described {
    subscriptions: BTreeMap<String, Vec<String>>,
    #[serde(default)]
    additions: Vec<Addition>,
}

#[derive(Deserialize)]
struct Addition {
    service: String,
    topic: String,
}

impl Large {
    pub fn read(path: &Path) -> Result<Self> {
        let text = std::fs::read_to_string(path).map_err(anyhow::Error::from);
        text.and_then(|text| Self::parse(&text)).with_context(|| format!("cannot use the graph in {}", path.display()))
    }

    fn parse(text: &str) -> Result<Self> {
        let described: Described = serde_json::from_str(text.trim_start_matches('\u{feff}'))?;
        let mut services: Vec<_> = described.subscriptions.iter().collect();
        services.sort_by_key(|(_, topics)| !topics.is_empty());
        let place = |name: &String| {
            services.iter().position(|(known, _)| *known == name).with_context(|| format!("no service is named {name}"))
        };
        let mut graph = Graph::default();
        for (name, topics) in &services {
            graph.add(*name, &topics.iter().map(place).collect::<Result<Vec<_>>>()?);
        }
        let additions = described.additions.iter().map(|edge| Ok((place(&edge.service)?, place(&edge.topic)?)));
        let large = Self { graph, additions: additions.collect::<Result<_>>()? };
        large.validate()?;
        Ok(large)
    }

    fn validate(&self) -> Result<()> {
        let name = |place: usize| &self.graph.services[place].name;
        for &(service, _) in &self.additions {
            ensure!(self.graph.derived().contains(&service), "{} takes load, so it cannot subscribe", name(service));
        }
        let grown = self.after(self.additions.len());
        for (place, service) in grown.services.iter().enumerate() {
            let in_cycle = service.inputs.iter().any(|&input| grown.ancestry(input).contains(&place));
            ensure!(!in_cycle, "{} is in a cycle", service.name);
        }
        ensure!(!self.graph.sinks().is_empty(), "no service subscribes to anything");
        for sink in self.graph.sinks() {
            let is_whole = self.graph.sources_of(sink).len() == self.graph.source_count();
            ensure!(is_whole, "events are counted at the sinks, and not every source reaches {}", name(sink));
        }
        Ok(())
    }

    /// As in the paper: 58 services, 69 edges, 10 sources, one sink, and 20 additions.
    pub fn of_paper_shape() -> Self {
        Self::generate(&[10, 9, 10, 8, 9, 8, 3, 1], 10, 20)
    }

    /// Services in layers, where edges stay between neighbours, so that an event reaches only a part of the graph.
    pub fn generate(layers: &[usize], joins: usize, additions: usize) -> Self {
        let mut graph = Graph::default();
        let mut above = 0..0;
        for &width in layers {
            let start = graph.services.len();
            for n in 0..width {
                let (first, end) = (n * above.len() / width, (n + 1) * above.len() / width);
                let inputs: Vec<_> = above.clone().skip(first).take((end - first).max(1)).collect();
                graph.add(format!("n{}", start + n), &inputs);
            }
            above = start..start + width;
        }
        let mut random = fastrand::Rng::with_seed(1);
        let (mut grown, mut edges) = (graph.clone(), Vec::new());
        while edges.len() < joins + additions {
            let service = random.usize(grown.derived());
            let topic = (grown.services[service].inputs[0] + random.usize(..3)).saturating_sub(1);
            if topic < service && !grown.services[service].inputs.contains(&topic) {
                grown.services[service].inputs.push(topic);
                edges.push((service, topic));
            }
        }
        let additions = edges.split_off(joins);
        Self { graph: Self { graph, additions: edges }.after(joins), additions }
    }

    /// The graph with its first `count` additions.
    pub fn after(&self, count: usize) -> Graph {
        let mut graph = self.graph.clone();
        for &(service, topic) in &self.additions[..count] {
            graph.services[service].inputs.push(topic);
        }
        graph
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_generated_graph_has_the_papers_measures() {
        let large = Large::of_paper_shape();
        large.validate().unwrap();
        let graph = &large.graph;
        let edges: usize = graph.services.iter().map(|service| service.inputs.len()).sum();
        assert_eq!((graph.services.len(), edges, graph.source_count(), graph.sinks().len()), (58, 69, 10, 1));
        assert_eq!(large.additions.len(), 20);
        let is_contested = |place: usize| {
            let inputs = &graph.services[place].inputs;
            let paths = |source| inputs.iter().filter(|&&input| graph.sources_of(input).contains(&source)).count();
            (0..10).filter(|&source| paths(source) > 1).count() > 1
        };
        assert!(graph.derived().filter(|&place| is_contested(place)).count() >= 4);
    }

    #[test]
    fn a_graph_is_read_with_its_sources_first() {
        let text = r#"{"subscriptions": {"a": ["z"], "b": ["a"], "z": []},
                       "additions": [{"service": "b", "topic": "z"}]}"#;
        let large = Large::parse(text).unwrap();
        assert_eq!(large.graph.services[0].name, "z");
        assert_eq!(large.after(1).services[2].inputs, [1, 0]);
    }

    #[test]
    fn a_graph_that_cannot_be_measured_is_refused_with_the_cause() {
        let refusal = |services| Large::parse(&format!(r#"{{"subscriptions": {services}}}"#)).unwrap_err().to_string();
        assert_eq!(refusal(r#"{"a": ["b"]}"#), "no service is named b");
        assert_eq!(refusal(r#"{"a": ["b"], "b": ["a"]}"#), "a is in a cycle");
        assert_eq!(refusal("{}"), "no service subscribes to anything");
        assert!(refusal(r#"{"a": [], "b": [], "c": ["a"]}"#).ends_with("not every source reaches c"));
    }
}
