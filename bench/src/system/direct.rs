//! Two baselines with no sidecar, no log and no recovery: one driver calls the apps in dependency order.
//!
//! *Direct* lets any number of events be under way. *SID-UP* admits an event once the one before has left the graph.

use std::path::Path;
use std::pin::pin;

use anyhow::Result;
use bytes::Bytes;
use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use futures::{Stream, StreamExt, stream};
use tokio::runtime::{Handle, Runtime};

use super::caller::{self, Call};
use super::{Deployment, Setup, System};
use crate::event::{Event, Payload};

struct Input {
    sources: Vec<usize>,
    values: UnboundedReceiver<Bytes>,
    current: Bytes,
}

/// Every service takes the events in the order of their admission, which is what keeps the driver free of glitches.
struct Join {
    admitted: UnboundedReceiver<Event>,
    inputs: Vec<Input>,
}

impl Join {
    fn calls(self) -> impl Stream<Item = Call<()>> {
        stream::unfold(self, |mut join| async {
            let event = join.admitted.next().await?;
            for input in join.inputs.iter_mut().filter(|input| input.sources.contains(&event.source)) {
                input.current = input.values.next().await?;
            }
            let arguments = join.inputs.iter().map(|input| input.current.clone()).collect();
            Some((Call { event, arguments, tag: () }, join))
        })
    }
}

/// The threads of the driver, if it has its own. Unlike a runtime, this may be dropped inside another runtime.
pub struct Threads(Option<Runtime>);

impl Drop for Threads {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

fn send_to_all<T: Clone>(receivers: &[UnboundedSender<T>], item: &T) {
    // A service that has failed is reported by its own task.
    receivers.iter().for_each(|receiver| drop(receiver.unbounded_send(item.clone())));
}

pub async fn deploy(deployment: &mut Deployment, setup: &Setup, folder: &Path) -> Result<()> {
    let (graph, size) = (&setup.graph, setup.size);
    let threads = (setup.system == System::DirectThreads).then(Runtime::new).transpose()?;
    let driver = threads.as_ref().map_or_else(Handle::current, |runtime| runtime.handle().clone());
    deployment.threads = Some(Threads(threads));
    let mut subscribers = vec![Vec::new(); graph.services.len()];
    let mut descendants = vec![Vec::new(); graph.source_count()];
    let mut joins = Vec::new();
    for place in graph.derived() {
        let (admit, admitted) = unbounded();
        graph.sources_of(place).into_iter().for_each(|source| descendants[source].push(admit.clone()));
        let link = |&input: &usize| {
            let (sender, values) = unbounded();
            subscribers[input].push(sender);
            Input { sources: graph.sources_of(input), values, current: graph.initial(input).to_json(size).into() }
        };
        joins.push(Join { admitted, inputs: graph.services[place].inputs.iter().map(link).collect() });
    }

    let mut awaited = Vec::new();
    if setup.system == System::SidUp {
        for sink in graph.sinks() {
            let (sender, results) = unbounded();
            subscribers[sink].push(sender);
            awaited.push(results);
        }
    }

    for (place, join) in graph.derived().zip(joins) {
        let app = deployment.start_app(setup, folder, place).await?;
        let topics = graph.services[place].inputs.iter().map(|&input| graph.services[input].name.clone()).collect();
        let results = caller::results(join.calls(), app, topics, setup.calls);
        let subscribers = std::mem::take(&mut subscribers[place]);
        let serve = async move {
            let mut results = pin!(results);
            while let Some(batch) = results.next().await {
                batch?.iter().for_each(|(_, value)| send_to_all(&subscribers, value));
            }
            Ok(())
        };
        deployment.tasks.spawn_on(serve, &driver);
    }

    let (inlet, mut events) = tokio::sync::mpsc::unbounded_channel::<Event>();
    deployment.inlets = vec![inlet; graph.source_count()];
    deployment.tasks.spawn(async move {
        while let Some(event) = events.recv().await {
            send_to_all(&subscribers[event.source], &Payload::from(event).to_json(size).into());
            send_to_all(&descendants[event.source], &event);
            for sink in &mut awaited {
                sink.next().await;
            }
        }
        Ok(())
    });
    Ok(())
}
