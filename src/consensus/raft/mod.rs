//! All that openraft needs around it: the Raft log, a state machine, a network, and the tasks that
//! watch it.

mod answer;
mod election;
mod feed;
mod founding;
mod frame;
mod links;
mod log;
mod machine;
mod member;
mod membership;
mod node;
mod peer;
mod segments;
mod status;
#[cfg(test)]
mod tests;
mod types;
mod wire;

pub use member::Member;
#[cfg(any(test, feature = "fuzz"))]
pub use types::decode_anything;
