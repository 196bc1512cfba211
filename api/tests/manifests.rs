//! Manifests as people write and save them.

use qprop_api::manifest::{Manifests, load, unwirable};

fn service(name: &str, spec: &str) -> String {
    format!("apiVersion: qprop.dev/v1alpha1\nkind: ReactiveService\nmetadata:\n  name: {name}\nspec:\n{spec}\n---\n")
}

fn derived(name: &str, topic: &str) -> String {
    service(
        name,
        &format!("  subscriptions:\n    - topic: {topic}\n  template: {{spec: {{containers: [{{name: app}}]}}}}"),
    )
}

/// The problems are given as `LINE: CAUSE`.
fn read(bytes: impl AsRef<[u8]>) -> Result<Manifests, Vec<String>> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("graph.yaml"), bytes).unwrap();
    std::fs::write(folder.path().join("data.json"), "{\"not\": \"a manifest\"}\n{").unwrap();
    let problems = match load(&[folder.path().into()]) {
        Ok(manifests) if unwirable(&manifests).is_empty() => return Ok(manifests),
        Ok(manifests) => unwirable(&manifests).into_iter().map(|unwirable| unwirable.problem).collect(),
        Err(problems) => problems,
    };
    Err(problems.iter().map(|problem| format!("{}: {}", problem.line, problem.cause)).collect())
}

#[test]
fn each_problem_has_its_line_and_cause() {
    let app = |fields: &str| {
        service("a", &format!("  template:\n    spec:\n      containers:\n        - name: app\n{fields}"))
    };
    for (text, expected) in [
        (service("a", "  subscription: []"), "6: spec: unknown field `subscription`; did you mean `subscriptions`?"),
        (service("a", "  update:\n    timeot: 1s"), "7: spec.update: unknown field `timeot`; did you mean `timeout`?"),
        (
            app("          comand: [x]"),
            "10: spec.template.spec.containers[0]: unknown field `comand`; did you mean `command`?",
        ),
        (app("          args:\n            - 80"), "11: spec.template.spec.containers[0].args[0]: found the number 80"),
        (service("a", "  subscriptions: [b]"), "6: spec.subscriptions[0]: found `b`, expected a mapping"),
        (service("a", "  buffer: {overflow: skip}"), "6: spec.buffer.overflow: found `skip`, expected Block or Skip"),
        (service("a", "  update:\n    batch: 0"), "7: spec.update.batch: must be from 1"),
        (service("a", "  replicas: 2"), "6: spec.replicas: a source has at most one replica"),
        (service("a", "  expose: true\n  expose: false"), "7: duplicate field `expose`, which is also on line 6"),
        (service("a", "  initial: \"open"), "not valid YAML"),
        (service("A_1", ""), "4: metadata.name: `A_1` is not a valid name"),
        (service("a", "").replace("Service", "Servce"), "2: unknown kind `ReactiveServce`"),
        (service("a", "").replace("v1alpha1", "v1"), "1: unknown apiVersion `qprop.dev/v1`"),
        (service("a", "") + &service("a", ""), "11: duplicate name `a`, which is also at"),
        (derived("a", "a"), "7: `a` subscribes to itself"),
        (
            service("data", "") + &derived("a", "dta"),
            "14: `a` subscribes to the topic `dta`, which does not exist; did you mean `data`?",
        ),
        (
            derived("a", "c") + &derived("b", "a") + &derived("c", "b"),
            "25: subscribing to `b` closes a cycle, in which values would flow c -> a -> b -> c",
        ),
        ("# nothing\n".into(), "0: holds no ReactiveService"),
    ] {
        let problems = read(&text).expect_err(&text);
        assert!(problems.len() == 1 && problems[0].contains(expected), "{problems:?} lacks {expected}");
    }
}

#[test]
fn other_objects_are_passed_over_and_lists_are_opened() {
    let listed = "{apiVersion: qprop.dev/v1alpha1, kind: ReactiveService, metadata: {name: b}}";
    let others = format!("apiVersion: v1\nkind: Service\nspec: {{x: 1}}\n---\n---\nkind: List\nitems:\n  - {listed}\n");
    assert_eq!(Vec::from_iter(read(service("a", "") + &others).unwrap().into_keys()), ["a", "b"]);
}

#[test]
fn an_initial_value_is_kept_as_typed() {
    for (yaml, json) in [
        ("{z: 1.10, a: 123456789012345678901234567890}", r#"{"z":1.10,"a":123456789012345678901234567890}"#),
        ("[null, '7', 0x10, .5, 1e999, yes, 1.2.3, é]", r#"[null,"7",16,0.5,1e999,true,"1.2.3","é"]"#),
        ("{x: &base {a: 1, b: 2}, y: {<<: *base, b: 3}}", r#"{"x":{"a":1,"b":2},"y":{"b":3,"a":1}}"#),
        ("null", "null"),
    ] {
        let manifests = read(service("a", &format!("  initial: {yaml}"))).unwrap();
        assert_eq!(manifests["a"].settings.initial.as_deref(), Some(json));
    }
}

#[test]
fn a_template_may_hold_any_kind_of_kubernetes_value() {
    let app = "{name: app, resources: {limits: {cpu: 0.5, memory: 1Gi}}, readinessProbe: {httpGet: {port: 80}}, env: }";
    read(service("a", &format!("  template: {{metadata: {{labels: {{a.b/c: d}}}}, spec: {{containers: [{app}]}}}}")))
        .unwrap();
}

#[test]
fn any_usual_encoding_gives_the_same_result() {
    let text = format!("\u{feff}{}", service("a", "  initial: |\n    né\n    là").replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
    let utf32 = Vec::from_iter(text.chars().flat_map(|c| u32::from(c).to_le_bytes()));
    for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), utf32] {
        assert_eq!(read(bytes).unwrap()["a"].settings.initial.as_deref(), Some(r#""né\nlà\n""#));
    }
    for latin in [b"a: 1\nb: n\xe9\n", b"a: 1\rb: n\xe9\r"] {
        assert_eq!(read(latin).unwrap_err(), ["2: is not UTF-8 text; save the file as UTF-8"]);
    }
}

#[test]
fn input_past_a_limit_is_refused() {
    let mut aliases = "a0: &a0 [x, x]\n".to_owned();
    (1..40).for_each(|n| aliases += &format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1));
    for (text, cause) in
        [(aliases, "aliases"), ("- ".repeat(200), "nested"), ("#".repeat(5 << 20), "larger than 4 MiB")]
    {
        assert!(read(text).unwrap_err()[0].contains(cause), "{cause}");
    }
}
