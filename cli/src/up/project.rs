//! What the manifests ask a run for, and the edits to them.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use qprop_api::control::Settings;
use qprop_api::manifest::{self, Manifest, Problem, Unwirable};
use qprop_api::resource::Subscription;
use tokio::sync::mpsc;

use super::app::App;
use super::state::Stored;

const REPLICA_LIMIT: usize = 100;
const LOOK: Duration = Duration::from_millis(150);
/// Looks after which invalid manifests are judged again, since a missing command may have been built.
const PATIENCE: u32 = 10;

#[derive(Clone, PartialEq)]
pub struct Project {
    pub services: BTreeMap<String, Blueprint>,
    pub unwirable: Vec<Unwirable>,
}

#[derive(Clone, PartialEq)]
pub struct Blueprint {
    pub subscriptions: Vec<Subscription>,
    pub settings: Settings,
    pub replicas: usize,
    pub app: Option<App>,
}

pub type Edit = Result<Project, Vec<Problem>>;

impl Project {
    pub fn load(paths: &[PathBuf], qprop: &Path) -> Edit {
        let manifests = manifest::load(paths)?;
        let (mut services, mut problems) = (BTreeMap::new(), Vec::new());
        for (name, manifest) in &manifests {
            match Blueprint::new(manifest, qprop) {
                Ok(blueprint) => drop(services.insert(name.clone(), blueprint)),
                Err(problem) => problems.push(problem),
            }
        }
        let unwirable = manifest::unwirable(&manifests);
        if problems.is_empty() {
            return Ok(Self { services, unwirable });
        }
        Err(unwirable.into_iter().map(|unwirable| unwirable.problem).chain(problems).collect())
    }

    /// A run starts only if `qprop check` passes, except that it resumes after the deletion of a topic in use.
    pub fn problems_at_start(&self, stored: &Stored) -> Vec<Problem> {
        let is_fatal =
            |u: &&Unwirable| u.missing.as_ref().is_none_or(|name| !u.optional && !stored.known.contains(name));
        self.unwirable.iter().filter(is_fatal).map(|unwirable| unwirable.problem.clone()).collect()
    }
}

impl Blueprint {
    fn new(manifest: &Manifest, qprop: &Path) -> Result<Self, Problem> {
        let spec = &manifest.resource.spec;
        let replicas = spec.replicas.unwrap_or(1).unsigned_abs() as usize;
        if replicas > REPLICA_LIMIT {
            return Err(manifest.problem("spec.replicas", format!("`qprop up` runs at most {REPLICA_LIMIT} replicas")));
        }
        let refuse = |cause: String| manifest.problem("spec.template.spec.containers[0].command", cause);
        let mut folder = std::path::absolute(&manifest.file).map_err(|error| refuse(error.to_string()))?;
        folder.pop();
        let pod = spec.pod_template().ok().flatten().and_then(|template| template.spec);
        let app = pod.and_then(|pod| pod.containers.into_iter().next()).and_then(|first| App::new(first, folder));
        match &app {
            Some(app) if replicas > 0 => app.check(qprop).map_err(refuse)?,
            None if replicas > 0 && !spec.is_source() => {
                return Err(refuse("the first container needs a `command`, because `qprop up` runs no images".into()));
            }
            _ => {}
        }
        Ok(Self { subscriptions: spec.subscriptions.clone(), settings: manifest.settings.clone(), replicas, app })
    }
}

/// Each state of the manifests that differs from the one before it.
pub struct Edits(mpsc::Receiver<Edit>);

impl Edits {
    /// Looking at the files works on every file system and with every editor's way of saving, and costs next to
    /// nothing.
    pub fn new(paths: Vec<PathBuf>, qprop: PathBuf, first: Project) -> Self {
        let (sender, edits) = mpsc::channel(1);
        // A pipe can be read only once.
        if paths.iter().all(|path| path.is_file() || path.is_dir()) {
            std::thread::spawn(move || follow(&paths, &qprop, Ok(first), &sender));
        }
        Self(edits)
    }

    pub async fn next(&mut self) -> Option<Edit> {
        self.0.recv().await
    }
}

fn follow(paths: &[PathBuf], qprop: &Path, mut current: Edit, edits: &mpsc::Sender<Edit>) {
    let (mut seen, mut candidate, mut looks) = (Vec::new(), None, 0);
    while !edits.is_closed() {
        std::thread::sleep(LOOK);
        looks = (looks + 1) % PATIENCE;
        let before = std::mem::replace(&mut seen, stamps(paths));
        if before == seen && candidate.is_none() && (current.is_ok() || looks > 0) {
            continue;
        }
        // A file that is half written must not delete services, so an edit counts once it is read twice.
        let read = Project::load(paths, qprop);
        if candidate.take().is_some_and(|earlier| earlier == read) {
            current = read.clone();
            let _ = edits.blocking_send(read);
        } else if read != current {
            candidate = Some(read);
        }
    }
}

/// A file's inode, size and time of change.
type Stamp = (u64, u64, i64, i64);

fn stamps(paths: &[PathBuf]) -> Vec<(PathBuf, Option<Stamp>)> {
    let files = paths.iter().flat_map(|path| manifest::list(path).unwrap_or_default());
    let stamp = |file: &Path| file.metadata().ok().map(|m| (m.ino(), m.len(), m.ctime(), m.ctime_nsec()));
    files.map(|file| (file.clone(), stamp(&file))).collect()
}
