//! Loading what a batch's requests will touch, before they run.
//!
//! With many keys, a command's cost is a chain of cache misses: the bucket, the record, and for a
//! collection its elements. Each link can be asked for only when the one before it has arrived, so
//! each is asked for a group of keys at a time, and their misses overlap. One key at a time, between
//! two requests, would not do: a prefetch whose page is not in the TLB holds up what follows it.
//! These are only hints. Whatever the requests change meanwhile, no result depends on them.

use arrayvec::ArrayVec;

use crate::engine::registry::{Command, Prefetch};
use crate::resp::Args;
use crate::table::{Hash, Payload, Table};
use crate::types::{Depth, Value};

const GROUP: usize = 16;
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
    /// How many keys have had all their links asked for.
    loaded: usize,
}

impl Lookahead {
    #[inline]
    pub fn clear(&mut self) {
        self.requests.clear();
        self.keys.clear();
        self.loaded = 0;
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
            }
        }
        self.requests.push((command, self.keys.len()));
    }

    /// Is called before the request with this number runs, and returns its command.
    #[inline]
    pub fn advance<'a>(
        &mut self,
        number: usize,
        table: &Table<Value>,
        request: impl Fn(usize) -> Args<'a>,
    ) -> Option<&'static Command> {
        let (command, keys) = self.requests[number];
        while self.loaded < keys {
            self.load_group(table, &request);
        }
        command
    }

    fn load_group<'a>(&mut self, table: &Table<Value>, request: impl Fn(usize) -> Args<'a>) {
        let mut groups = self.keys[self.loaded..].chunks(GROUP);
        let [group, next] = [(); 2].map(|()| groups.next().unwrap_or_default());
        // The buckets are a group ahead, and arrive while this one runs.
        let first = if self.loaded == 0 { group } else { &[] };
        (first.iter().chain(next)).for_each(|key| table.prefetch_bucket(key.hash));
        let records: ArrayVec<_, GROUP> = (group.iter())
            .filter_map(|key| Some((table.guess(key.hash)?, key.member)))
            .collect();
        records.iter().for_each(|(record, _)| record.prefetch());
        for depth in [Depth::Near, Depth::Far] {
            for &(record, member) in &records {
                if let Some((number, at)) = member
                    && let Payload::Object(value) = record.payload()
                {
                    value.prefetch(request(number).get(at), depth);
                }
            }
        }
        self.loaded += group.len();
    }
}
