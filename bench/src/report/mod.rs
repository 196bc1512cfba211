//! Fills the tables and the plots of a Markdown page from stored results. The page's own words stay as they are.

mod plot;
pub mod table;
mod targets;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::check::Verdict;
use crate::results::Results;
use crate::scenario::Scenario;
use crate::scenario::heading::{CPU, P50, P99, RATE};

const START: &str = "<!-- measured: ";
const END: &str = "<!-- end -->";

/// The plots go in a folder that is named as the page is.
pub fn write(results: &Path, page: &Path) -> Result<()> {
    let (mut tables, mut machines, mut checked) = (BTreeMap::new(), BTreeSet::new(), Verdict::default());
    let mut stolen = Vec::new();
    for scenario in Scenario::value_variants() {
        let found = Results::load(results, &scenario.name())?;
        tables.extend(found.tables);
        machines.insert(found.machine + "\n");
        checked += found.checked;
        stolen.extend(found.stolen.map(|share| format!("`{}` {share} %", scenario.name())));
    }
    let mut blocks: BTreeMap<_, _> =
        tables.iter().map(|(name, found)| (name.as_str(), table::markdown(found))).collect();
    blocks.insert("targets", targets::markdown(&tables)?);
    blocks.insert("machine", machines.into_iter().collect());
    blocks.insert("stolen", stolen.join(", ") + ".\n");
    blocks.insert("checked", summary(&checked) + "\n");
    let text = fs::read_to_string(page).with_context(|| format!("cannot read {}", page.display()))?;
    fs::write(page, fill(&text, &blocks)?)?;

    let plots = page.with_extension("");
    fs::create_dir_all(&plots)?;
    for (name, graph) in [("fleet", "Fleet"), ("large", "Large graph")] {
        let found = tables.get(name).with_context(|| format!("the results have no table {name}"))?;
        let views = [
            ("rate", RATE, "throughput"),
            ("p50", P50, "median latency"),
            ("p99", P99, "tail latency"),
            ("cpu", CPU, "CPU"),
        ];
        for (file, figure, title) in views {
            fs::write(
                plots.join(format!("{name}-{file}.svg")),
                plot::svg(found, figure, &format!("{graph}: {title}"))?,
            )?;
        }
    }
    Ok(())
}

pub fn summary(checked: &Verdict) -> String {
    let [events, glitches, lost, merged] =
        [checked.events, checked.glitches, checked.lost, checked.merged].map(|count| table::number(count as f64));
    format!("Of {events} events checked, {lost} were lost and {merged} merged, with {glitches} glitches.")
}

/// Replaces what stands between each `<!-- measured: NAME -->` and its `<!-- end -->`.
fn fill(page: &str, blocks: &BTreeMap<&str, String>) -> Result<String> {
    let mut parts = page.split(START);
    let mut filled = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (name, rest) = part.split_once(" -->").context("a marker is not closed")?;
        let (_, rest) = rest.split_once(END).with_context(|| format!("{name} has no {END}"))?;
        let block = blocks.get(name).with_context(|| format!("the results have no table {name}"))?;
        filled += &format!("{START}{name} -->\n\n{block}\n{END}{rest}");
    }
    Ok(filled)
}

#[test]
fn only_the_marked_blocks_change() {
    let blocks = BTreeMap::from([("rate", "new\n".to_owned())]);
    let filled = fill("Words.\n<!-- measured: rate -->\nold\n<!-- end -->\nMore.\n", &blocks).unwrap();
    assert_eq!(filled, "Words.\n<!-- measured: rate -->\n\nnew\n\n<!-- end -->\nMore.\n");
    assert_eq!(fill(&filled, &blocks).unwrap(), filled);
    let unknown = fill("<!-- measured: speed --><!-- end -->", &blocks).unwrap_err();
    assert_eq!(unknown.to_string(), "the results have no table speed");
}
