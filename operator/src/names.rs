//! The names of the services that a namespace has ever had, so that a re-created one's counter never goes back.

use std::collections::{BTreeMap, BTreeSet};

use kube::ResourceExt;
use serde_json::json;

use crate::cluster::{Cluster, Error};
use crate::object::{Key, Kind};

/// It has no owner, and so lasts as long as its namespace.
const CONFIG_MAP: &str = "qprop-names";
const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
/// Far below the size of a ConfigMap.
const LIMIT: usize = 5000;
/// Stands for every name, once there are too many. A source that is taken for an old one only starts at a higher count.
const EVERY_NAME: &str = "*";

pub struct Names {
    key: Key,
    names: BTreeSet<String>,
    unsaved: bool,
    /// The ConfigMap is someone else's, so nothing is known about the past.
    foreign: bool,
}

impl Names {
    pub async fn load(cluster: &Cluster, namespace: &str) -> Result<Self, Error> {
        let key = Key::new(namespace, Kind::ConfigMap, CONFIG_MAP);
        let mut names = Self { key, names: BTreeSet::new(), unsaved: false, foreign: false };
        if let Some(stored) = cluster.get(&names.key).await? {
            names.foreign = stored.labels().get(MANAGED_BY).is_none_or(|manager| manager != "qprop");
            let data: BTreeMap<String, String> = stored.get("data");
            let text = data.get("names").filter(|_| !names.foreign).map_or(EVERY_NAME, String::as_str);
            names.names = text.lines().map(String::from).collect();
        }
        Ok(names)
    }

    pub fn contains(&self, name: &str) -> bool {
        self.names.contains(name) || self.names.contains(EVERY_NAME)
    }

    pub fn add(&mut self, name: &str) {
        if !self.contains(name) {
            self.unsaved = true;
            self.names.insert(name.into());
            if self.names.len() > LIMIT {
                self.names = [EVERY_NAME.into()].into();
            }
        }
    }

    pub async fn save(&mut self, cluster: &Cluster) -> Result<(), Error> {
        if self.unsaved && !self.foreign {
            let text: String = self.names.iter().flat_map(|name| [name, "\n"]).collect();
            let metadata = json!({"name": CONFIG_MAP, "labels": {MANAGED_BY: "qprop"}});
            let data = json!({"version": "1", "names": text});
            let body = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": data});
            cluster.apply(&self.key, &body).await?;
            self.unsaved = false;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn past_the_limit_no_name_counts_as_new() {
        let key = Key::new("fleet", Kind::ConfigMap, CONFIG_MAP);
        let mut names = Names { key, names: BTreeSet::new(), unsaved: false, foreign: false };
        (0..LIMIT).for_each(|n| names.add(&format!("s{n}")));
        assert!(names.contains("s0") && !names.contains("geo"));
        names.add("one-more");
        assert!(names.contains("s0") && names.contains("geo"));
        assert_eq!(names.names.len(), 1);
    }
}
