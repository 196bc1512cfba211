//! The two waves before a cut-over. *Prepare* reaches every descendant, *settle* every ancestor of those, and the
//! latest time that any of them has seen echoes back.

use std::time::Duration;

use super::Node;
use crate::{Cutover, Down, Effect, Log, Peer, Up};

#[derive(Debug)]
pub(super) struct Wave {
    cutover: Cutover,
    prepares: bool,
    began: Duration,
    /// Who is yet to answer, and whether it has been asked on its present link.
    awaited: Vec<(Peer, bool)>,
    askers: Vec<Peer>,
    time: u64,
}

impl<L: Log> Node<L> {
    /// An input asks this node to prepare, and a subscriber asks it to settle. With no asker, the change is its own.
    pub(super) fn join_wave(&mut self, cutover: Cutover, asker: Option<Peer>) {
        let prepares = !matches!(asker, Some(Peer::Subscriber(_)));
        if prepares {
            self.cutovers.insert(cutover.clone());
            self.forget_passed_cutovers();
        }
        self.start_wave(cutover, prepares, asker);
    }

    pub(super) fn start_wave(&mut self, cutover: Cutover, prepares: bool, asker: Option<Peer>) {
        if let Some(wave) = self.waves.iter_mut().find(|wave| wave.cutover == cutover && wave.prepares == prepares) {
            wave.askers.extend(asker.filter(|asker| !wave.askers.contains(asker)));
            return;
        }
        let inputs = self.all_inputs().map(|input| Peer::Input(input.topic.clone()));
        let subscribers = self.subscribers.iter().filter(|_| prepares).map(|s| Peer::Subscriber(s.topic.clone()));
        let awaited = inputs.chain(subscribers).map(|peer| (peer, false)).collect();
        let askers = asker.into_iter().collect();
        self.waves.push(Wave { cutover, prepares, began: Duration::MAX, awaited, askers, time: 0 });
    }

    pub(super) fn hear_echo(&mut self, cutover: &Cutover, peer: &Peer, time: u64) {
        for wave in self.waves.iter_mut().filter(|wave| wave.cutover == *cutover) {
            wave.awaited.retain(|(awaited, asked)| !(awaited == peer && *asked));
            wave.time = wave.time.max(time);
        }
    }

    pub(super) fn ask_again(&mut self, peer: &Peer) {
        for wave in &mut self.waves {
            wave.askers.retain(|asker| asker != peer);
            wave.awaited.iter_mut().filter(|(awaited, _)| awaited == peer).for_each(|(_, asked)| *asked = false);
        }
    }

    pub(super) fn run_waves(&mut self) {
        let mut waves = std::mem::take(&mut self.waves);
        waves.retain_mut(|wave| {
            // `now` is stale when a message is handled, so a wave's age counts from its first run.
            wave.began = wave.began.min(self.now.elapsed);
            wave.awaited.retain_mut(|(peer, asked)| self.ask(&wave.cutover, peer, asked));
            if wave.awaited.is_empty() {
                self.echo(wave);
            }
            // A wave is remembered for a while, or one that comes by many paths would be sent on once for each.
            self.now.elapsed < wave.began + self.limits.rewiring * 2
        });
        self.waves = waves;
    }

    /// Asks the peer if that is due and possible. Says whether it is still to be waited for.
    fn ask(&mut self, cutover: &Cutover, peer: &Peer, asked: &mut bool) -> bool {
        let (reachable, question) = match peer {
            Peer::Input(topic) => {
                let Some(input) = self.all_inputs().find(|input| input.topic == *topic && !input.idle) else {
                    return false;
                };
                let reachable = input.link.as_ref().is_some_and(|link| link.subscribed);
                (reachable, Effect::ToInput(topic.clone(), Up::Settle(cutover.clone())))
            }
            Peer::Subscriber(topic) => {
                let Some(subscriber) = self.subscribers.iter().find(|s| s.topic == *topic) else { return false };
                (subscriber.subscribed().is_some(), Effect::ToSubscriber(topic.clone(), Down::Prepare(cutover.clone())))
            }
        };
        if reachable && !std::mem::replace(asked, true) {
            self.effects.push_back(question);
        }
        true
    }

    fn echo(&mut self, wave: &mut Wave) {
        let time = wave.time.max(self.time);
        for asker in wave.askers.drain(..) {
            let cutover = wave.cutover.clone();
            match asker {
                Peer::Input(topic) => self.effects.push_back(Effect::ToInput(topic, Up::Prepared { cutover, time })),
                Peer::Subscriber(topic) => {
                    // Only a survey has a use for the horizon, but the answer is too rare to tell the two apart.
                    let answers = [Down::Horizon(self.surveyed_horizon()), Down::Settled { cutover, time }];
                    self.effects.extend(answers.map(|answer| Effect::ToSubscriber(topic.clone(), answer)));
                }
            }
        }
        self.end_survey(&wave.cutover);
        if wave.prepares && self.own_cutover().is_some_and(|own| own == wave.cutover) {
            self.fix_cutover_stamp(time);
        }
    }
}
