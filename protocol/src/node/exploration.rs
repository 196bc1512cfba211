//! Exploration and barrier: a node learns its ancestors, and hears its subscribers before it subscribes.

use std::collections::BTreeMap;

use super::Node;
use crate::{Down, Effect, Log, Name, Subscribe, Up};

impl<L: Log> Node<L> {
    pub(super) fn explore(&mut self) {
        if std::mem::take(&mut self.ancestry_stale) {
            self.learn_ancestry();
        }
        let Some(ancestry) = &self.ancestry else { return };
        for subscriber in &mut self.subscribers {
            if let Some(link) = subscriber.link.as_mut().filter(|link| !link.told_ancestry) {
                link.told_ancestry = true;
                self.effects
                    .push_back(Effect::ToSubscriber(subscriber.topic.clone(), Down::Ancestry(ancestry.clone())));
            }
        }
    }

    fn learn_ancestry(&mut self) {
        // For each ancestor: its name, and through how many inputs it reaches this node.
        let mut paths = BTreeMap::from([(self.name.id(), (self.name.clone(), 1))]);
        for name in self.all_inputs().flat_map(|input| input.ancestry.iter().flatten()) {
            let (known, count) = paths.entry(name.id()).or_insert_with(|| (name.clone(), 0));
            *count += 1;
            if name.is_source() {
                *known = name.clone();
            }
        }
        let explored = self.inputs.iter().all(|input| input.ancestry.is_some());
        let shared_sources = paths.values().filter(|(name, count)| name.is_source() && *count > 1).count();
        // Order cannot be restored afterwards, so a join that does not know yet takes itself to be contested.
        self.contested = shared_sources > 1 || (!explored && self.inputs.len() > 1);

        let ancestry: Option<Vec<Name>> = explored.then(|| paths.into_values().map(|(name, _)| name).collect());
        if ancestry != self.ancestry {
            self.ancestry = ancestry;
            self.subscribers.iter_mut().filter_map(|s| s.link.as_mut()).for_each(|link| link.told_ancestry = false);
            self.forget_passed_cutovers();
        }
    }

    pub(super) fn pass_barrier(&mut self) {
        if let Some(since) = self.barrier {
            let informed = self.ancestry.is_some() && self.subscribers.iter().all(|s| s.heard);
            if !informed && self.now.elapsed < since + self.limits.barrier {
                return;
            }
            self.barrier = None;
        }
        let order = self.demands_order();
        let live = self.inputs.iter_mut().map(|input| (input, false));
        for (input, from_latest) in live.chain(self.joining.iter_mut().map(|input| (input, true))) {
            let Some(link) = input.link.as_mut().filter(|link| !link.subscribed) else { continue };
            (link.subscribed, link.order) = (true, order);
            let subscribe = Subscribe {
                held: input.received.clone(),
                // Whoever hears of the seal may count on from it, so it is good for one successor only.
                sealed: std::mem::take(&mut input.sealed),
                waypoints: self.waypoints.clone(),
                from_latest,
                order,
                time: self.time,
                credit: self.limits.credit - input.queued_cost,
            };
            self.effects.push_back(Effect::ToInput(input.topic.clone(), Up::Subscribe(Box::new(subscribe))));
        }
    }
}
