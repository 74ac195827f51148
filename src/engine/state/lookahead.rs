//! Loading what a batch's requests will touch, a few requests before they run.
//!
//! With many keys, a command's cost is a chain of cache misses: the bucket, the record, and for a
//! collection its elements. Each link can be asked for only when the one before it has arrived. So
//! the keys go through a pipeline, which moves on as requests run and hides the misses behind them.
//! It gives only hints: whatever the requests change meanwhile, no result depends on it.

use crate::engine::registry::{Command, Prefetch};
use crate::resp::Args;
use crate::table::{Hash, Payload, Table};
use crate::types::{Depth, Value};

/// How many keys ahead of its request each link is asked for.
const BUCKET_LEAD: usize = 18;
const RECORD_LEAD: usize = 10;
const VALUE_LEADS: [(usize, Depth); 2] = [(5, Depth::Near), (2, Depth::Far)];
/// More would push the first ones out of the cache again.
const MAX_KEYS_OF_A_REQUEST: usize = 1000;

#[derive(Clone, Copy)]
struct Key {
    hash: Hash,
    /// For a collection: the request, and the position in it of the member that it names.
    member: Option<(usize, usize)>,
}

#[derive(Default)]
pub struct Lookahead {
    /// Each request's command, and how many keys there are up to its last.
    requests: Vec<(Option<&'static Command>, usize)>,
    keys: Vec<Key>,
    has_collections: bool,
    /// How many keys have entered the pipeline.
    entered: usize,
}

impl Lookahead {
    #[inline]
    pub fn clear(&mut self) {
        self.requests.clear();
        self.keys.clear();
        (self.has_collections, self.entered) = (false, 0);
    }

    /// Takes the batch's next request.
    #[inline]
    pub fn push(
        &mut self,
        command: Option<&'static Command>,
        request: &Args,
        table: &Table<Value>,
    ) {
        let mut add = |at, member| {
            if let Some(key) = request.get(at) {
                let hash = table.hash(key);
                table.prefetch_segment(hash);
                self.keys.push(Key { hash, member });
            }
        };
        match command.map(|command| (command.prefetch, command.spec)) {
            None | Some((Prefetch::Nothing, _)) => {}
            Some((Prefetch::Key(at), _)) => add(at, None),
            Some((Prefetch::Keys, spec)) => (spec.key_specs())
                .filter_map(|keys| keys.positions(request))
                .for_each(|keys| {
                    keys.take(MAX_KEYS_OF_A_REQUEST)
                        .for_each(|at| add(at, None))
                }),
            Some((Prefetch::Collection { member_is_last }, _)) => {
                let at = if member_is_last { request.len() - 1 } else { 2 };
                add(1, Some((self.requests.len(), at)));
                self.has_collections = true;
            }
        }
        self.requests.push((command, self.keys.len()));
    }

    /// Moves the pipeline on before the request with this number runs, and returns its command.
    #[inline]
    pub fn advance<'a>(
        &mut self,
        number: usize,
        table: &Table<Value>,
        request: impl Fn(usize) -> Args<'a>,
    ) -> Option<&'static Command> {
        let (command, keys) = self.requests[number];
        // After the last key has passed the last stage, there is nothing to do.
        let last_lead = if self.has_collections {
            VALUE_LEADS[1].0
        } else {
            RECORD_LEAD
        };
        let end = (keys + BUCKET_LEAD).min(self.keys.len() + BUCKET_LEAD - last_lead);
        for step in self.entered..end {
            let at_lead = |lead: usize| self.keys.get((step + lead).wrapping_sub(BUCKET_LEAD));
            if let Some(key) = at_lead(BUCKET_LEAD) {
                table.prefetch_bucket(key.hash);
            }
            if let Some(record) = at_lead(RECORD_LEAD).and_then(|key| table.guess(key.hash)) {
                record.prefetch();
            }
            for (lead, depth) in VALUE_LEADS {
                if self.has_collections
                    && let Some(&Key {
                        hash,
                        member: Some((number, at)),
                    }) = at_lead(lead)
                    && let Some(Payload::Object(value)) = table.guess(hash).map(|it| it.payload())
                {
                    value.prefetch(request(number).get(at), depth);
                }
            }
        }
        self.entered = end;
        command
    }
}
