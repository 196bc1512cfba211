//! The life of the chart's release.

use std::time::{Duration, Instant};

use anyhow::ensure;

use crate::harness::load::Load;
use crate::harness::manifest::{self, Service};
use crate::harness::namespace::Namespace;
use crate::harness::tools::{Undo, output, run};
use crate::harness::{chart, node, until};

#[test]
#[ignore = "needs a cluster"]
fn nothing_is_lost_in_an_upgrade_an_uninstall_and_an_install_of_the_package() {
    let _restore = Undo(chart::install(chart::SOURCE, &[]));
    let namespace = Namespace::new("chart");
    let mut load = Load::start(&namespace, manifest::triangle());

    namespace.step("helm upgrade replaces the operator and every sidecar");
    let image = node::tag_next("qprop");
    output(&mut chart::install(chart::SOURCE, &["image.tag=next"])).unwrap();
    until("every pod to have the new sidecar", || {
        let pods = namespace.all_pods();
        ensure!(pods.len() == 3 && pods.iter().all(|pod| pod.is_ready() && pod.has_image(&image)), "{pods:?}");
        Ok(())
    });
    namespace.await_ready();
    load.await_flow();
    let containers = namespace.containers();
    let volume = namespace.get("persistentvolumeclaims", "data-qprop")["metadata"]["uid"].take();

    namespace.step("helm uninstall leaves the graph running");
    run("helm", &["uninstall", "qprop", "--namespace", chart::NAMESPACE, "--wait"]);
    chart::await_operators(0);
    load.await_flow();
    for service in ["data", "geo", "dashboard"] {
        assert_eq!(namespace.try_get("reactiveservices", service).unwrap()["metadata"].get("deletionTimestamp"), None);
    }

    namespace.step("the packaged chart installs, and takes the graph over");
    let folder = tempfile::tempdir().unwrap();
    run("helm", &["package", chart::SOURCE, "--destination", folder.path().to_str().unwrap()]);
    let package = folder.path().read_dir().unwrap().next().unwrap().unwrap().path();
    output(&mut chart::install(package.to_str().unwrap(), &["image.tag=next"])).unwrap();
    namespace.apply([Service::sink("dashboard", &["geo"])]);
    namespace.await_wired("dashboard", &["geo"]);
    assert_eq!(namespace.containers(), containers);
    let kept = namespace.try_get("persistentvolumeclaims", "data-qprop").unwrap()["metadata"].take();
    assert_eq!((&kept["uid"], kept.get("deletionTimestamp")), (&volume, None));
    load.finish();
}

#[test]
#[ignore = "needs a cluster"]
fn a_short_lived_certificate_is_renewed_with_no_restart() {
    const LIFETIME: Duration = Duration::from_secs(30);
    let _restore = Undo(chart::install(chart::SOURCE, &[]));
    output(&mut chart::install(chart::SOURCE, &[&format!("certificates.lifetime={}s", LIFETIME.as_secs())])).unwrap();
    chart::await_operators(2);

    let namespace = Namespace::new("renewal");
    let [data, geo, dashboard] = manifest::triangle();
    let mut load = Load::start(&namespace, [data, geo, dashboard.clone().subscribing(&["geo"])]);
    let (started, containers) = (Instant::now(), namespace.containers());
    let certificate = || namespace.get("secrets", "data-qprop-tls")["data"]["tls.crt"].take();
    let first = certificate();
    while started.elapsed() <= LIFETIME {
        load.await_publishes(20);
    }
    assert_ne!(certificate(), first);

    // A running link never looks at a certificate again. A new one does, at both ends.
    namespace.step("the certificates that the pods started with have expired");
    namespace.apply([dashboard]);
    namespace.await_wired("dashboard", &["data", "geo"]);
    load.await_value("a value over the new link", |value| value.hops["dashboard"].inputs == ["data", "geo"]);
    assert_eq!(namespace.containers(), containers);
    load.finish();
}
