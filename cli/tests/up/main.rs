//! `qprop up` with real processes. The apps record their calls, and the tests judge those by the payloads alone.
//!
//! | Variable | Sets | Default |
//! |---|---|---|
//! | `QPROP_TEST_RATE` | publishes a second at each source | 200 |
//! | `QPROP_TEST_SECONDS` | how long the double diamond is loaded | 3 |
//! | `QPROP_TEST_KILLS` | processes that are killed one after another | 15 |
//! | `QPROP_TEST_SEED` | which ones they are | 1 |

mod api;
mod apps;
mod buffers;
mod client;
mod commands;
mod harness;
mod load;
mod propagation;
mod recovery;
mod replicas;
mod rewiring;
