//! The `GET` routes.

use axum::Json;
use axum::response::IntoResponse;
use http::{Method, StatusCode};
use serde_json::json;

use crate::harness::{App, Replica, ask, derived, source};

#[tokio::test]
async fn a_read_waits_for_every_publish_that_it_names() {
    let a = Replica::started(&source("a", &["c"]), None).await;
    let b = Replica::started(&source("b", &["c"]), None).await;
    let app = App::echo().await;
    let c = Replica::started(&derived("c", &[&a, &b], &[]), Some(&app)).await;
    let (listed, repeated, ()) =
        tokio::join!(ask(c.get("?after=a:1,b:2")), ask(c.get("?after=b:2&after=a:1")), async {
            a.publish(5).await;
            b.publish(6).await;
            b.publish(7).await;
        });
    let state = json!({"topic": "c", "clocks": {"a": 1, "b": 2}, "value": {"a": 5, "b": 7}});
    assert_eq!((listed.ok(), repeated.ok()), (state.clone(), state));

    ask(c.get("?after=a:1,b:3&timeout=10ms")).await.refused(504, "reflect b:3; it is at b:2");
    ask(c.get("?after=z:0&timeout=0")).await.refused(504, "z is not one of its sources");
    for query in ["after=a", "after=a:-1", "after=:1", "after=a:9007199254740992", "timeout=soon", "timeout=2h"] {
        ask(c.get(&format!("?{query}"))).await.refused(400, query);
    }
}

#[tokio::test]
async fn a_topic_with_no_state_says_what_it_waits_for() {
    let a = Replica::new(&source("a", &["b"]), None);
    let app = App::echo().await;
    let b = Replica::started(&derived("b", &[&a], &[]), Some(&app)).await;
    b.until("the dial has failed", |report| report.message.contains("refused")).await;
    ask(b.get("?timeout=0")).await.refused(503, "waits for a link to a");
    ask(b.get("?after=a:1&timeout=0")).await.refused(504, "waits for a link to a");
    ask(b.admin("/readyz")).await.refused(503, "waits for a link to a");
    let graph = ask(b.request(Method::GET, b.options.api, "/v1/graph")).await.ok();
    let service = &graph["services"][0];
    assert_eq!((&service["name"], &service["subscriptions"]), (&json!("b"), &json!(["a"])));
    assert_eq!((&service["ready"], &service["replicas"][0]["active"]), (&json!(false), &json!(true)));
}

#[tokio::test]
async fn an_error_and_an_absent_value_name_their_origin() {
    let app = App::new(|inputs| match inputs["a"].as_str() {
        Some("bad") => (StatusCode::UNPROCESSABLE_ENTITY, "no \"good\"").into_response(),
        Some("none") => StatusCode::NO_CONTENT.into_response(),
        _ => Json(inputs).into_response(),
    })
    .await;
    let a = Replica::started(&source("a", &["b"]), None).await;
    let b = Replica::started(&derived("b", &[&a], &[]), Some(&app)).await;

    let state = b.after("a", a.publish("bad").await).await;
    assert_eq!((&state["error"]["topic"], state.get("value")), (&json!("b"), None));
    assert!(state["error"]["message"].as_str().unwrap().contains("422"));
    assert_eq!(ask(b.get("/dead-letters")).await.ok()[0]["inputs"], json!({"a": "bad"}));

    let state = b.after("a", a.publish("none").await).await;
    assert_eq!(state, json!({"topic": "b", "clocks": {"a": 2}, "absent": {"topic": "b"}}));
}

#[tokio::test]
async fn an_event_stays_on_one_line_and_the_stream_ends_with_the_sidecar() {
    let mut a = Replica::started(&source("a", &[]), None).await;
    a.publish(0).await;
    let mut stream = a.watch().await;
    assert_eq!(stream.state().await["value"], 0);
    ask(a.post("[\r\n\n1.10,\r\"a\\nb\"]")).await.ok();
    assert_eq!(stream.event().await.unwrap(), r#"data: {"topic":"a","clocks":{"a":2},"value":[   1.10, "a\nb"]}"#);
    a.stop().await;
    assert_eq!(stream.event().await, None);
}

#[tokio::test]
async fn a_reader_that_falls_behind_is_told_how_much_it_missed() {
    const EVENTS: u64 = 3000;
    let a = Replica::started(&source("a", &[]), None).await;
    a.publish(0).await;
    let mut stream = a.watch().await;
    assert_eq!(stream.state().await["clocks"]["a"], 1);
    // More than the sidecar and the kernel together hold for one reader.
    let batch = format!("\"{}\"\n", "x".repeat(8 << 10)).repeat(100);
    for _ in 0..EVENTS / 100 {
        ask(a.post_lines(batch.clone())).await.ok();
    }
    let (mut clock, mut lags) = (1, 0);
    while clock <= EVENTS {
        let event = stream.event().await.unwrap();
        if let Some(lag) = event.strip_prefix("event: lagged\ndata: ") {
            clock += serde_json::from_str::<serde_json::Value>(lag).unwrap()["missed"].as_u64().unwrap();
            lags += 1;
        } else {
            clock += 1;
            assert!(event.starts_with(&format!(r#"data: {{"topic":"a","clocks":{{"a":{clock}}}"#)), "{clock}");
        }
    }
    assert!(lags > 0);
}
