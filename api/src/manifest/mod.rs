//! Reads `ReactiveService`s from files, and gives each problem its file, line and cause.

mod decode;
mod files;
mod yaml;

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use k8s_openapi::api::core::v1::PodTemplateSpec;
use kube::{Resource, ResourceExt};

use self::decode::{decode, unknown_field};
pub use self::files::list;
use self::yaml::{Fault, Kind, Node};
use crate::control::Settings;
use crate::edges::{Edges, describe_cycle};
use crate::resource::{ReactiveService, ReactiveServiceSpec};
use crate::scalar::JsonText;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Problem {
    pub file: PathBuf,
    /// From 1, or 0 for the whole file.
    pub line: usize,
    pub cause: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.line {
            0 => write!(f, "{}: {}", self.file.display(), self.cause),
            line => write!(f, "{}:{line}: {}", self.file.display(), self.cause),
        }
    }
}

/// One valid resource, and where it was read.
#[derive(Clone, Debug)]
pub struct Manifest {
    pub resource: ReactiveService,
    pub settings: Settings,
    pub file: PathBuf,
    node: Node,
}

impl Manifest {
    /// A problem with the field at `path`, such as `spec.update.port`.
    pub fn problem(&self, path: &str, cause: impl Into<String>) -> Problem {
        Problem { file: self.file.clone(), line: self.node.line_of(path), cause: cause.into() }
    }
}

/// By name. They are one graph, whatever namespaces they name.
pub type Manifests = BTreeMap<String, Manifest>;

/// A subscription that cannot be wired.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unwirable {
    pub problem: Problem,
    /// The topic that does not exist. `None` for a cycle.
    pub missing: Option<String>,
    pub optional: bool,
}

/// Reads files and folders. It judges each resource by itself; [`unwirable`] judges the graph.
pub fn load(paths: &[PathBuf]) -> Result<Manifests, Vec<Problem>> {
    let (mut manifests, mut problems) = (Manifests::new(), Vec::new());
    for path in paths {
        match list(path) {
            Ok(files) => files.iter().for_each(|file| load_file(file, file == path, &mut manifests, &mut problems)),
            Err(error) => {
                problems.push(Problem { file: path.clone(), line: 0, cause: format!("cannot be read: {error}") })
            }
        }
    }
    if problems.is_empty() && manifests.is_empty() {
        let cause = "holds no ReactiveService; a folder's subfolders are not read";
        let cause = |path: &Path| if path.is_dir() { cause } else { "holds no ReactiveService" };
        problems.extend(paths.iter().map(|path| Problem { file: path.clone(), line: 0, cause: cause(path).into() }));
    }
    if problems.is_empty() { Ok(manifests) } else { Err(problems) }
}

fn load_file(file: &Path, was_named: bool, manifests: &mut Manifests, problems: &mut Vec<Problem>) {
    let text = files::read(file);
    // Apps run in the manifests' folder, and may keep any data there.
    if !was_named && files::has_ending(file, "json") && !text.as_ref().is_ok_and(|text| text.contains("qprop.dev")) {
        return;
    }
    let mut faults = Vec::new();
    let documents = text.and_then(|text| yaml::documents(&text)).map_err(|fault| faults.push(fault));
    for node in documents.iter().flatten().flat_map(objects) {
        let Some((resource, settings)) = resource(node, &mut faults) else { continue };
        let name = resource.name_any();
        if let Some(first) = manifests.get(&name) {
            let first = format!("{}:{}", first.file.display(), first.node.line_of("metadata.name"));
            faults.push((node.line_of("metadata.name"), format!("duplicate name `{name}`, which is also at {first}")));
        } else {
            manifests.insert(name, Manifest { resource, settings, file: file.into(), node: node.clone() });
        }
    }
    faults.sort();
    faults.dedup();
    problems.extend(faults.into_iter().map(|(line, cause)| Problem { file: file.into(), line, cause }));
}

fn objects(node: &Node) -> Vec<&Node> {
    match (node.text("kind"), node.get("items")) {
        (Some("List" | "ReactiveServiceList"), Some(items)) => objects(items),
        _ if matches!(node.kind, Kind::List(_)) => node.items().iter().flat_map(objects).collect(),
        _ => vec![node],
    }
}

/// Whether it is meant to be one of ours. A slip in `kind` or `apiVersion` must not make a service vanish.
fn is_ours(node: &Node) -> bool {
    let is_near = |text: &str, to: &str| strsim::osa_distance(&text.to_lowercase(), &to.to_lowercase()) <= 2;
    let group = |version: &str| version.split_once('/').map(|(group, _)| group.to_owned());
    let is_kind = |kind: &str| is_near(kind, &ReactiveService::kind(&()));
    let versions = node.fields().iter().filter_map(|(name, value)| match &value.kind {
        Kind::Text(version) if name == "apiVersion" => group(version),
        _ => None,
    });
    let groups = Vec::from_iter(versions);
    groups.iter().any(|group| group.starts_with("qprop") || is_near(group, &ReactiveService::group(&())))
        || (node.text("kind").is_some_and(is_kind) && !groups.iter().any(|group| group.contains('.')))
}

fn resource(node: &Node, all_faults: &mut Vec<Fault>) -> Option<(ReactiveService, Settings)> {
    if !is_ours(node) {
        return None;
    }
    let mut faults = Vec::new();
    node.find_repeated_fields(&mut faults);
    let resource = faults.is_empty().then(|| decode_resource(node, &mut faults)).flatten();
    // What is wrong with a resource that was misread would only mislead.
    let valid = resource.filter(|_| faults.is_empty()).and_then(|resource| match resource.validate() {
        Ok(settings) => Some((resource, settings)),
        Err(invalid) => {
            faults.extend(invalid.iter().map(|invalid| (node.line_of(&invalid.path), invalid.to_string())));
            None
        }
    });
    all_faults.extend(faults);
    valid
}

fn decode_resource(node: &Node, faults: &mut Vec<Fault>) -> Option<ReactiveService> {
    const FIELDS: [&str; 5] = ["apiVersion", "kind", "metadata", "spec", "status"];
    let unknown = node.fields().iter().filter(|(name, _)| !FIELDS.contains(&name.as_str()));
    faults.extend(unknown.map(|(name, node)| unknown_field("", name, node, &FIELDS)));
    for (field, right) in [("apiVersion", ReactiveService::api_version(&())), ("kind", ReactiveService::kind(&()))] {
        match node.text(field) {
            Some(text) if text == right => {}
            Some(text) => faults.push((node.line_of(field), format!("unknown {field} `{text}`; write `{right}`"))),
            None => faults.push((node.line, format!("`{field}: {right}` is missing"))),
        }
    }
    let present = |parent: &'_ Node, name| parent.get(name).filter(|n| !matches!(n.kind, Kind::Null)).cloned();
    let metadata = present(node, "metadata").map_or(Some(Default::default()), |n| decode(&n, "metadata", faults));
    let mut spec = ReactiveServiceSpec::default();
    if let Some(node) = present(node, "spec") {
        if let Some(template) = present(&node, "template") {
            decode::<PodTemplateSpec>(&template, "spec.template", faults);
        }
        spec = decode(&node, "spec", faults)?;
        spec.initial = node.get("initial").map(|initial| JsonText(initial.to_json()));
    }
    Some(ReactiveService { metadata: metadata?, spec, status: None })
}

/// Each subscription to a missing topic, and each cycle once.
pub fn unwirable(manifests: &Manifests) -> Vec<Unwirable> {
    let (mut edges, mut found) = (Edges::default(), Vec::new());
    let mut in_file_order = Vec::from_iter(manifests);
    in_file_order.sort_by_key(|(_, manifest)| (&manifest.file, manifest.node.line));
    for (name, manifest) in in_file_order {
        for (index, subscription) in manifest.resource.spec.subscriptions.iter().enumerate() {
            let topic = &subscription.topic;
            let (cause, missing) = if !manifests.contains_key(topic) {
                let others = manifests.keys().filter(|other| *other != name).map(String::as_str);
                let hint = did_you_mean(topic, others).unwrap_or_default();
                (format!("`{name}` subscribes to the topic `{topic}`, which does not exist{hint}"), Some(topic.clone()))
            } else if let Some(cycle) = edges.cycle(topic, name) {
                (describe_cycle(topic, &cycle), None)
            } else {
                edges.add(topic, name);
                continue;
            };
            let problem = manifest.problem(&format!("spec.subscriptions[{index}].topic"), cause);
            found.push(Unwirable { problem, missing, optional: subscription.optional });
        }
    }
    found
}

/// The end of a message about a name that is none of `names`.
pub fn did_you_mean<'a>(name: &str, names: impl Iterator<Item = &'a str>) -> Option<String> {
    let name = name.to_lowercase();
    let (distance, nearest) = names.map(|other| (strsim::osa_distance(&name, &other.to_lowercase()), other)).min()?;
    (distance <= name.len().div_ceil(3) && distance < name.len()).then(|| format!("; did you mean `{nearest}`?"))
}
