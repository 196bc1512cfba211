//! Random schedules: a graph, then episodes of load and faults, each of which ends with the graph at rest.

use std::collections::BTreeSet;
use std::time::Duration;

use qprop_protocol::{COUNTER_LEAP, Topic};

use crate::judge::Verdict;
use crate::network::SILENCE;
use crate::provenance::Id;
use crate::world::{MS, Options, World};

const EPISODES: usize = 3;
/// How long the load of one episode lasts.
const LOAD: u64 = 60 * MS;
/// A service that is out of reach for less than this makes nobody's time-out pass, even with the time to notice it.
const BRIEF: u64 = 100 * MS;
/// The longest silence allowed of a topic with a publish on its way, when nothing fails.
const PROGRESS: u64 = 200 * MS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Crash,
    CrashOfEverything,
    LostDisk,
    Eviction,
    Partition,
    Freeze,
    Failover,
    Scaling,
    Rewiring,
    /// A crash for good, with the rewirings that it causes.
    Deletion,
}

/// The cases in which events may merge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exception {
    /// The user chose `overflow: Skip`, and the buffer is small.
    Skip,
    /// A source lost its log abruptly.
    LostLog,
    /// Something that the agreed order waits for was out of reach past the time-out.
    Unreachable,
    /// A crash overlapped another, or a rewiring.
    Overlap,
}

#[derive(Debug)]
pub struct Episode {
    pub faults: Vec<Fault>,
    /// The first that applies.
    pub exception: Option<Exception>,
    pub verdict: Verdict,
    /// Breaches of progress and of the bounds.
    pub excesses: Vec<String>,
}

impl Episode {
    /// Every breach of a guarantee.
    pub fn breaches(&self) -> impl Iterator<Item = &String> {
        let Verdict { glitches, steps_back, stalls, merged, .. } = &self.verdict;
        let merged = merged.iter().filter(|_| self.exception.is_none());
        glitches.iter().chain(steps_back).chain(stalls).chain(merged).chain(&self.excesses)
    }
}

/// The same seed gives the same run.
pub fn run(seed: u64, verbose: bool) -> Vec<Episode> {
    let mut random = fastrand::Rng::with_seed(seed);
    let options = Options { verbose, ..draw_options(&mut random) };
    let mut world = World::new(random.u64(..), &[], options);
    world.narrate(|| format!("{options:?}"));
    let sources = random.usize(1..=3);
    for at in 0..sources + random.usize(2..=7) {
        let inputs = if at < sources { Vec::new() } else { draw_inputs(&mut world, None) };
        world.add(&format!("n{at}"), &borrowed(&inputs));
    }
    (0..EPISODES).map(|_| episode(&mut world)).collect()
}

fn draw_options(random: &mut fastrand::Rng) -> Options {
    let mut options = Options::default();
    let mut pick = |choices: &[u64]| choices[random.usize(..choices.len())];
    options.capacity = pick(&[1, 2, 3, 8, 100_000, 100_000, 100_000]) as usize;
    options.limits.credit = pick(&[1, 200, 2000, 1 << 19]) as i64;
    options.limits.calls = pick(&[1, 2, 16]) as usize;
    options.limits.done_interval = Duration::from_micros(pick(&[0, 500, 5000]));
    options.limits.skip_on_overflow = pick(&[0, 0, 0, 0, 0, 0, 0, 1]) == 1;
    options.replicas = pick(&[1, 1, 3]) as usize;
    options.call_time = pick(&[50, 300, 2000]);
    options.skew = pick(&[0, MS, 50 * MS, 5000 * MS]);
    options
}

/// One to three living services that `subscriber` can take as inputs.
fn draw_inputs(world: &mut World, subscriber: Option<Id>) -> Vec<Topic> {
    let fits = |&input: &Id| subscriber.is_none_or(|id| !world.closes_cycle(id, &[input]));
    let mut candidates: Vec<Id> = world.living().filter(fits).collect();
    world.random.shuffle(&mut candidates);
    candidates.truncate(world.random.usize(1..=3));
    candidates.into_iter().map(|id| world.name(id)).collect()
}

fn borrowed(topics: &[Topic]) -> Vec<&str> {
    topics.iter().map(|topic| &**topic).collect()
}

fn episode(world: &mut World) -> Episode {
    for id in world.living().collect::<Vec<_>>() {
        // A derived service refuses its load, until a rewiring makes it a source.
        let rate = [5, 100, 1000, 1000][world.random.usize(..4)];
        world.load(&world.name(id), rate, LOAD);
    }
    let mut story = Story::default();
    let theme = draw_fault(world);
    let count = [0, 1, 1, 1, 1, 2, 3, 6][world.random.usize(..8)];
    let mixed = world.random.bool();
    for _ in 0..count {
        let pause = world.random.u64(..LOAD / count + 10 * MS);
        world.run_for(pause);
        let fault = if mixed { draw_fault(world) } else { theme };
        story.inflict(world, fault);
    }
    world.settle();

    let (verdict, options) = (world.judge.take_verdict(), world.options);
    let exception = story.exception(&options);
    let mut excesses = Vec::new();
    if story.faults.is_empty() && verdict.longest_silence > PROGRESS {
        excesses.push(format!("a topic was silent for {} with a publish on its way", verdict.longest_silence));
    }
    // One value may pass the credit, and no value costs less than a hundred.
    if verdict.longest_queue as i64 > options.limits.credit / 100 + 1 {
        excesses.push(format!("a queue held {} values", verdict.longest_queue));
    }
    // A log always has room for one value beside its base. After faults it may also give way to a starved join.
    if story.faults.is_empty() && exception.is_none() && verdict.longest_log > options.capacity.max(2) {
        excesses.push(format!("a log held {} values", verdict.longest_log));
    }
    Episode { faults: story.faults, exception, verdict, excesses }
}

fn draw_fault(world: &mut World) -> Fault {
    use Fault::*;
    let faults = [
        Crash,
        Crash,
        Crash,
        CrashOfEverything,
        LostDisk,
        Eviction,
        Partition,
        Freeze,
        Failover,
        Scaling,
        Deletion,
        Rewiring,
        Rewiring,
        Rewiring,
    ];
    faults[world.random.usize(..faults.len())]
}

/// What has happened in an episode, as far as it bears on the exceptions.
#[derive(Default)]
struct Story {
    faults: Vec<Fault>,
    /// Times that a node lost its soft state.
    crashes: usize,
    /// Time for which something was out of reach, in all.
    outage: u64,
    rewired: bool,
    contested: bool,
    exceptions: BTreeSet<Exception>,
}

impl Story {
    fn inflict(&mut self, world: &mut World, fault: Fault) {
        if fault == Fault::Rewiring {
            world.await_rewiring();
        }
        let Some(id) = world.random.choice(world.living().collect::<Vec<_>>()) else { return };
        let (name, is_source) = (world.name(id), world.services[id].wiring.is_source());
        let duration = if world.random.u8(..4) == 0 { world.random.u64(..700 * MS) } else { world.random.u64(..BRIEF) };
        match fault {
            Fault::Crash => world.crash(&name, duration),
            Fault::CrashOfEverything => {
                for id in world.living().collect::<Vec<_>>() {
                    let downtime = duration + world.random.u64(..20 * MS);
                    world.crash(&world.name(id), downtime);
                }
            }
            Fault::LostDisk => {
                let was_source = world.status_of(id).is_some_and(|status| status.wiring.is_source());
                self.exceptions.extend((is_source || was_source).then_some(Exception::LostLog));
                world.crash_losing_disk(&name, duration);
            }
            Fault::Eviction => world.evict(&name, duration),
            Fault::Partition => match world.random.choice(world.inputs_of(id)) {
                Some(input) if world.random.bool() => world.partition(&world.name(input), &name, duration),
                _ => world.isolate(&name, duration),
            },
            Fault::Freeze => world.freeze(&name, duration),
            // A source has one replica, and so has a service that has only just ceased to be one.
            Fault::Failover if is_source || world.status_of(id).is_none_or(|status| status.wiring.is_source()) => {
                return;
            }
            Fault::Failover => {
                if world.random.bool() {
                    world.freeze(&name, duration);
                }
                let overlap = world.random.u64(..BRIEF);
                world.usurp(&name, overlap);
            }
            Fault::Scaling => {
                let replicas = world.random.usize(1..=4);
                world.scale(&name, replicas);
            }
            Fault::Rewiring => rewire(world, id),
            Fault::Deletion if world.living().count() <= 2 => return,
            Fault::Deletion => world.delete(&name),
        }
        self.faults.push(fault);
        self.crashes +=
            usize::from(!matches!(fault, Fault::Partition | Fault::Freeze | Fault::Scaling | Fault::Rewiring));
        self.outage += if matches!(fault, Fault::Scaling | Fault::Rewiring) { 0 } else { duration };
        self.rewired |= matches!(fault, Fault::Rewiring | Fault::Deletion);
        self.contested |= world.living().any(|id| world.is_contested(&world.inputs_of(id)));
    }

    fn exception(&self, options: &Options) -> Option<Exception> {
        let long_outage = self.outage > BRIEF + SILENCE / 2;
        let applies = [
            (Exception::Skip, options.limits.skip_on_overflow && options.capacity < 1000),
            (Exception::Unreachable, long_outage && (self.contested || self.rewired)),
            // To its neighbours, a service that is long out of reach is one that has crashed.
            (
                Exception::Overlap,
                self.crashes > 0 && (self.crashes > 1 || self.rewired || (long_outage && self.faults.len() > 1)),
            ),
        ];
        let applying = applies.into_iter().filter(|(_, applies)| *applies).map(|(exception, _)| exception);
        applying.chain(self.exceptions.iter().copied()).min()
    }
}

fn rewire(world: &mut World, id: Id) {
    let name = world.name(id);
    let mut inputs: Vec<Topic> = world.inputs_of(id).into_iter().map(|input| world.name(input)).collect();
    let drawn = draw_inputs(world, Some(id));
    match world.random.u8(..10) {
        0 if world.living().count() > 2 => return world.retire(&name),
        1 => {
            let deleted = world.services.iter().find(|service| !service.exists).map(|service| service.topic.clone());
            // A counter that nobody remembers is cleared by the wall clock alone, so that has to pass it first.
            if deleted.is_some() && world.options.skew > 0 {
                world.run_for(world.options.skew + 2 * COUNTER_LEAP);
            }
            let name = deleted.unwrap_or_else(|| format!("n{}", world.services.len()).into());
            let inputs = if world.random.u8(..4) == 0 { Vec::new() } else { drawn };
            return world.add(&name, &borrowed(&inputs));
        }
        2 => inputs = drawn,
        3..=5 if !inputs.is_empty() => _ = inputs.remove(world.random.usize(..inputs.len())),
        _ => inputs.extend(drawn.into_iter().find(|input| !inputs.contains(input))),
    }
    if !(inputs.is_empty() && world.services[id].wiring.is_source()) {
        world.rewire(&name, &borrowed(&inputs));
    }
}
